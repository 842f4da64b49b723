//! The rule for the names of streams.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;

use crate::Invalid;

/// Maximum length of a stream's name, in characters.
const MAX_CHARACTERS: usize = 100;
/// Maximum length of a layer's label, in bytes.
const MAX_LABEL_BYTES: usize = 16;
/// The qualities that a viewer can ask for in place of a label, so no layer may have these labels.
const QUALITIES: [&str; 3] = ["main", "auto", "lowest"];

/// A stream's name: any script, with spaces, but safe as one segment of a URL or a path.
///
/// A layer is named after its stream, as in `door/sub`. `FromStr` refuses the names of layers.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct StreamName(String);

impl StreamName {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Parses the name of a stream or of a layer.
    pub fn parse_with_layer(text: &str) -> Result<Self, Invalid> {
        match text.split_once('/') {
            Some((stream, label)) => stream.parse::<Self>()?.layer(label),
            None => text.parse(),
        }
    }

    /// The name of this stream's layer with `label`.
    pub fn layer(&self, label: &str) -> Result<Self, Invalid> {
        let is_plain = label
            .bytes()
            .all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'));
        if !is_plain || !(1..=MAX_LABEL_BYTES).contains(&label.len()) || QUALITIES.contains(&label)
        {
            return Err(Invalid(
                "a layer's label is up to 16 of a-z, 0-9 and '-', but not main, auto or lowest; \
                 choose one such as 360p"
                    .into(),
            ));
        }
        Ok(Self(format!("{}/{label}", self.family())))
    }

    /// The name of the parent stream if this names a layer, and otherwise this name.
    pub fn family(&self) -> Self {
        Self(self.0.split('/').next().unwrap_or_default().into())
    }

    /// The layer's label; `None` if this is not the name of a layer.
    pub fn label(&self) -> Option<&str> {
        self.0.split_once('/').map(|(_, label)| label)
    }

    /// The range of sorted names that contains exactly this stream's layers.
    pub fn layers(&self) -> Range<Self> {
        Self(format!("{self}/"))..Self(format!("{self}0"))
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
        } else if name.chars().any(|c| c.is_control() || is_bidi_control(c)) {
            "contain control characters"
        } else if name.trim() != name {
            "begin or end with a space"
        } else {
            return Ok(Self(name));
        };
        Err(Invalid(format!(
            "a stream's name cannot {fault}; choose one such as front-door"
        )))
    }
}

/// Whether `c` is a bidirectional control character, which would reverse the text that follows a
/// name in a table.
pub(crate) fn is_bidi_control(c: char) -> bool {
    matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

impl TryFrom<String> for StreamName {
    type Error = Invalid;

    fn try_from(name: String) -> Result<Self, Invalid> {
        Self::parse_with_layer(&name)
    }
}

/// Converts a stream's or layer's `name` to the start of a file name that all common systems allow.
pub fn file_stem(name: &str) -> String {
    /// Maximum length of the stem. With a date and an extension, a file name stays within 255
    /// bytes.
    const MAX_BYTES: usize = 200;

    let name = name
        .replace('/', " ")
        .replace(|c: char| "\\:*?\"<>|%;".contains(c), "_");
    let lead = if name.starts_with('-') { "_" } else { "" };
    // A leading dot hides a file, and Windows takes "con.x" for a device.
    format!("{lead}{}", &name[..name.floor_char_boundary(MAX_BYTES)]).replace('.', "_")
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
    fn a_layer_sorts_with_its_own_stream_alone() {
        let door: StreamName = "door".parse().unwrap();
        let is_layer = |name| {
            door.layers()
                .contains(&StreamName::parse_with_layer(name).unwrap())
        };
        assert_eq!(
            ["door/sub", "door", "door 2/sub", "door0", "door.1"].map(is_layer),
            [true, false, false, false, false]
        );
        for name in [
            "door/",
            "door/a/b",
            "door/auto",
            "door/Sub",
            "/sub",
            "../sub",
        ] {
            assert!(StreamName::parse_with_layer(name).is_err(), "{name}");
        }
    }

    #[test]
    fn names_may_have_spaces_and_any_script() {
        for name in ["door", "Front Door 2", "вход", "玄関", "v1.2", "<b>&"] {
            assert_eq!(name.parse::<StreamName>().unwrap().as_str(), name);
        }
    }

    #[test]
    fn an_accent_is_the_same_however_it_is_typed() {
        assert_eq!(
            "cafe\u{301}".parse::<StreamName>().unwrap().as_str(),
            "caf\u{e9}"
        );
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

    #[test]
    fn every_name_gives_a_file_name_that_is_legal_everywhere() {
        let stems = ["door/sub", "вход", "a:b*\"c\"?", "-rf", ".con.1"].map(file_stem);
        assert_eq!(stems, ["door sub", "вход", "a_b__c__", "_-rf", "_con_1"]);
        assert_eq!(file_stem(&"玄".repeat(100)), "玄".repeat(66));
    }
}
