//! Reads the text files that people write.

use std::path::Path;

use serde::de::DeserializeOwned;

use super::Usage;

/// Reads UTF-8 or UTF-16, with any line ending, as editors on any system save it.
pub fn read(path: &Path) -> Result<String, Usage> {
    let fault = |what: &dyn std::fmt::Display| Usage(format!("{}: {what}", path.display()));
    let bytes =
        std::fs::read(path).map_err(|error| fault(&format_args!("{error}; check the path")))?;
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16(
            &bytes
                .as_chunks()
                .0
                .iter()
                .copied()
                .map(unit)
                .collect::<Vec<_>>(),
        )
        .ok()
    };
    let text = match bytes[..] {
        [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8(bytes).ok(),
    };
    let text = text.ok_or_else(|| fault(&"it is not Unicode text; save it as UTF-8"))?;
    Ok(text
        .trim_start_matches('\u{feff}')
        .replace("\r\n", "\n")
        .replace('\r', "\n"))
}

pub fn read_toml<T: DeserializeOwned>(path: &Path) -> Result<T, Usage> {
    let text = read(path)?;
    toml::from_str(&text).map_err(|error| {
        // The line itself is not shown, as it may hold the token.
        let before = error
            .span()
            .and_then(|span| text.get(..span.start))
            .unwrap_or_default();
        let (path, line, cause) = (
            path.display(),
            before.matches('\n').count() + 1,
            error.message(),
        );
        if let Some(nearest) = nearest_known(cause) {
            return Usage(format!("{path}: line {line}: {nearest}"));
        }
        let expects = |kinds: &[&str]| {
            kinds
                .iter()
                .any(|kind| cause.contains(&format!("expected {kind}")))
        };
        let step = match () {
            () if cause.contains(';') || cause.starts_with("unknown") => "",
            () if expects(&["u32", "u64", "f64"]) => "; write a number, with no quotes",
            () if expects(&["a boolean"]) => "; write true or false, with no quotes",
            () if expects(&["a sequence"]) => {
                "; head each such group with double brackets, as in [[disks]]"
            }
            () => "; write each setting as name = \"value\"",
        };
        Usage(format!("{path}: line {line}: {cause}{step}"))
    })
}

pub fn nearest<'a>(typed: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    known
        .into_iter()
        .min_by_key(|known| strsim::damerau_levenshtein(known, typed))
}

/// Rewords serde's "unknown field `a`, expected one of `b`, `c`".
fn nearest_known(cause: &str) -> Option<String> {
    let (typed, known) = cause
        .strip_prefix("unknown field `")?
        .rsplit_once("`, expected ")?;
    let known: Vec<_> = known.split('`').skip(1).step_by(2).collect();
    let nearest = nearest(typed, known.iter().copied())?;
    Some(format!(
        "{typed:?} is not a key; the nearest is {nearest:?}, out of {}",
        known.join(", ")
    ))
}
