//! Reads the text files that people write.

use std::path::Path;

use serde::de::DeserializeOwned;

use super::Usage;
use super::toml_advice::{self, Mistake};

/// Reads a text file, and converts its line endings to `\n`. The file is UTF-8, unless a byte order
/// mark says that it is UTF-16.
pub fn read(path: &Path) -> Result<String, Usage> {
    let bytes = std::fs::read(path)
        .map_err(|error| Usage::in_file(path, format_args!("{error}; check the path")))?;
    let (text, _encoding, is_malformed) = encoding_rs::UTF_8.decode(&bytes);
    if is_malformed {
        return Err(Usage::in_file(
            path,
            "it is not Unicode text; save it as UTF-8",
        ));
    }
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// Reads a TOML file. An error names the file and the line, and says what to write if it can.
pub fn read_toml<T: DeserializeOwned>(path: &Path) -> Result<T, Usage> {
    let text = read(path)?;
    toml::from_str(&text).map_err(|error| {
        // The line itself is not shown, as it may hold the token.
        let offset = error.span().map_or(0, |span| span.start);
        let line = text.get(..offset).unwrap_or_default().matches('\n').count() + 1;
        let cause = error.message();
        let explanation = match toml_advice::find_mistake::<T>(&text) {
            Mistake::UnknownKey { key, known } => {
                let nearest = nearest(&key, known.iter().copied()).unwrap_or_default();
                let known = known.join(", ");
                format!("{key:?} is not a key; the nearest is {nearest:?}, out of {known}")
            }
            Mistake::WrongForm { advice } => format!("{cause}; {advice}"),
            Mistake::Other => cause.to_owned(),
        };
        Usage::in_file(path, format_args!("line {line}: {explanation}"))
    })
}

/// The word in `known` that `typed` is most likely a misspelling of.
pub fn nearest<'a>(typed: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    known
        .into_iter()
        .min_by_key(|known| strsim::damerau_levenshtein(known, typed))
}

#[cfg(test)]
mod tests {
    use stagger_simulator::Scenario;
    use stagger_tracking::scene::Scene;

    use super::*;

    fn refusal<T: DeserializeOwned + std::fmt::Debug>(bytes: &[u8]) -> String {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        let Usage(message) = read_toml::<T>(file.path()).unwrap_err();
        assert!(
            message.starts_with(file.path().to_str().unwrap()),
            "{message}"
        );
        message
    }

    #[test]
    fn text_in_another_encoding_is_refused() {
        let message = refusal::<toml::Table>(b"domain = 'B\xfcro'");
        assert!(message.ends_with("it is not Unicode text; save it as UTF-8"));
    }

    #[test]
    fn an_unknown_key_is_named_with_its_line_and_the_nearest_known_one() {
        let message = refusal::<Scene>(
            b"live = true\n[[rule]]\nevent = 'motion'\nhold = '1d'\nwebhok = true",
        );
        let expected =
            "line 5: \"webhok\" is not a key; the nearest is \"webhook\", out of event, ";
        assert!(message.contains(expected), "{message}");
    }

    #[test]
    fn a_value_of_the_wrong_type_comes_with_advice() {
        for (text, advice) in [
            ("seed = '1'", "; write a number, with no quotes"),
            (
                "[[disks]]\nslowdown = '2'",
                "; write a number, with no quotes",
            ),
            ("prefetch = 'no'", "; write true or false, with no quotes"),
            ("[disks]", "with double brackets, as in [[disks]]"),
            ("memory = 4", "; write each setting as name = \"value\""),
            ("memory: 4GiB", "; write each setting as name = \"value\""),
        ] {
            let message = refusal::<Scenario>(text.as_bytes());
            assert!(message.ends_with(advice), "{message}");
        }
    }
}
