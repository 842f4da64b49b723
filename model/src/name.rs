//! The rule for the names of streams.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;

use crate::Invalid;

const MAX_CHARACTERS: usize = 100;

/// A stream's name: any script, with spaces, but safe as one segment of a URL or a path.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct StreamName(String);

impl StreamName {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for StreamName {
    type Err = Invalid;

    fn from_str(name: &str) -> Result<Self, Invalid> {
        // One name is typed as `é` on most systems, and as `e` and an accent on some.
        let name: String = name.nfc().take(MAX_CHARACTERS + 1).collect();
        let fault = if name.trim().is_empty() {
            "be empty"
        } else if name.chars().count() > MAX_CHARACTERS {
            "be longer than 100 characters"
        } else if name.contains(['/', '\\']) {
            "contain '/' or '\\'"
        } else if name.contains("..") || name == "." {
            "be '.' or contain '..'"
        } else if name.chars().any(|c| c.is_control() || reverses_text(c)) {
            "contain control characters"
        } else if name.trim() != name {
            "begin or end with a space"
        } else {
            return Ok(Self(name));
        };
        Err(Invalid(format!("a stream's name cannot {fault}; choose one such as front-door")))
    }
}

/// These would turn round what follows the name in a table.
fn reverses_text(c: char) -> bool {
    matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

impl TryFrom<String> for StreamName {
    type Error = Invalid;

    fn try_from(name: String) -> Result<Self, Invalid> {
        name.parse()
    }
}

impl From<StreamName> for String {
    fn from(name: StreamName) -> Self {
        name.0
    }
}

impl fmt::Display for StreamName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_may_have_spaces_and_any_script() {
        for name in ["door", "Front Door 2", "вход", "玄関", "v1.2", "<b>&"] {
            assert_eq!(name.parse::<StreamName>().unwrap().as_str(), name);
        }
    }

    #[test]
    fn an_accent_is_the_same_however_it_is_typed() {
        assert_eq!("cafe\u{301}".parse::<StreamName>().unwrap().as_str(), "caf\u{e9}");
    }

    #[test]
    fn names_that_could_act_as_paths_are_refused() {
        for name in [
            "",
            " ",
            "a/b",
            "a\\b",
            "..",
            "a..b",
            ".",
            "a\nb",
            " a",
            "a\u{202e}b",
            &"x".repeat(101),
        ] {
            assert!(name.parse::<StreamName>().is_err(), "{name:?}");
        }
    }
}
