//! What a player's URL asks for, over HTTP and RTSP alike.

use jiff::ZonedDateTime;
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use stagger_model::types::parse::{TypedTime, parse_time};
use stagger_model::{StreamName, WallTime};
use stagger_presentation_client::{Position, Quality, ViewOptions};
use stagger_rpc::invalid;
use tonic::Status;

#[derive(Clone, Debug)]
pub struct Asked {
    pub name: StreamName,
    pub from: Option<Position>,
    pub to: Option<Position>,
    pub speed: f64,
    pub quality: Quality,
    /// Its range is the same whenever it is asked for.
    pub is_fixed: bool,
}

/// A URL's parameters. A `+` stays one, as in `from=+90s` or `14:30+01:00`.
#[derive(Clone, Debug, Default)]
pub struct Query(Vec<(String, String)>);

impl Query {
    pub fn parse(query: Option<&str>) -> Self {
        let pairs = query
            .unwrap_or_default()
            .split('&')
            .filter(|pair| !pair.is_empty());
        let pairs = pairs.map(|pair| pair.split_once('=').unwrap_or((pair, "")));
        Self(
            pairs
                .map(|(name, value)| (decode(name), decode(value)))
                .collect(),
        )
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0
            .iter()
            .rfind(|pair| pair.0 == name)
            .map(|pair| &*pair.1)
    }

    pub fn all(&self, name: &str) -> Vec<String> {
        self.0
            .iter()
            .filter(|pair| pair.0 == name)
            .map(|pair| pair.1.clone())
            .collect()
    }

    /// With `name` set to `value` alone.
    pub fn with(mut self, name: &str, value: impl ToString) -> Self {
        self.0.retain(|pair| pair.0 != name);
        self.0.push((name.into(), value.to_string()));
        self
    }

    /// A misspelt `from` must not play some other footage.
    pub fn allow(&self, own: &[&str]) -> Result<(), Status> {
        self.allow_only(&[&["from", "to", "quality", "link"], own].concat())
    }

    pub fn allow_only(&self, known: &[&str]) -> Result<(), Status> {
        match self.0.iter().find(|pair| !known.contains(&&*pair.0)) {
            Some((name, _)) => Err(invalid(format!(
                "there is no parameter {name:.40?} here; use {}",
                known.join(", ")
            ))),
            None => Ok(()),
        }
    }
}

impl std::fmt::Display for Query {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let pairs: Vec<_> = self
            .0
            .iter()
            .map(|(name, value)| format!("{}={}", encode(name), encode(value)))
            .collect();
        f.write_str(&pairs.join("&"))
    }
}

pub fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into()
}

/// As one segment of a path, or one value of a query.
pub fn encode(text: &str) -> String {
    const RESERVED: &percent_encoding::AsciiSet = &NON_ALPHANUMERIC
        .remove(b'-')
        .remove(b'_')
        .remove(b'.')
        .remove(b':');
    utf8_percent_encode(text, RESERVED).to_string()
}

/// A refusal without the flag that only commands have.
pub fn for_players(message: &str) -> &str {
    message.trim_end_matches(" (--wait queues for a place)")
}

/// As much of a message as a status line can hold.
pub fn as_phrase(message: &str) -> String {
    message
        .chars()
        .map(|c| {
            if c.is_ascii_graphic() || c == ' ' {
                c
            } else {
                '?'
            }
        })
        .take(300)
        .collect()
}

/// In RFC 3339, to the nanosecond.
pub fn exact(time: WallTime) -> String {
    time.timestamp().to_string()
}

/// Local times are the gateway's.
pub fn position(name: &str, text: &str) -> Result<Position, Status> {
    let now = ZonedDateTime::now();
    // A form sends a space as a plus.
    let parsed = parse_time(text, &now)
        .or_else(|why| parse_time(&text.replacen('+', " ", 1), &now).map_err(|_| why));
    Ok(
        match parsed.map_err(|why| invalid(format!("{name}: {why}")))? {
            TypedTime::At(time) => Position::At(time),
            TypedTime::AfterStart(offset) => Position::AfterStart(offset),
        },
    )
}

impl Asked {
    pub fn parse(name: &str, query: &Query) -> Result<Self, Status> {
        let time = |name| query.get(name).map(|text| position(name, text)).transpose();
        let speed = query.get("speed").map_or(Ok(1.0), str::parse);
        let is_fixed = |name| {
            query.get(name).is_none_or(|text| {
                text.starts_with(['1', '2']) && !text.ends_with("ago") || text.starts_with('+')
            })
        };
        Ok(Self {
            name: name.parse().map_err(invalid)?,
            from: time("from")?,
            to: time("to")?,
            speed: speed.map_err(|_| invalid("speed: write a number, such as 8, 0.25 or -16"))?,
            quality: query.get("quality").map_or(Ok(Quality::Main), str::parse)?,
            is_fixed: is_fixed("from") && is_fixed("to"),
        })
    }

    pub fn view_options(&self) -> ViewOptions {
        let mut options = ViewOptions::default();
        (options.from, options.to, options.speed, options.quality) =
            (self.from, self.to, self.speed, self.quality.clone());
        options
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn asked(query: &str) -> Result<Asked, Status> {
        let query = Query::parse(Some(query));
        query
            .allow(&["speed"])
            .and_then(|()| Asked::parse("door", &query))
    }

    #[test]
    fn a_plus_is_an_offset_or_a_zone_and_failing_that_a_space() {
        let from = |query| asked(query).unwrap().from.unwrap();
        assert_eq!(
            from("from=+90s"),
            Position::AfterStart(Duration::from_secs(90))
        );
        for query in [
            "from=1970-01-01T01:00:01+01:00",
            "from=1970-01-01T01:00:01%2B01:00",
            "from=1970-01-01+00:00:01Z",
        ] {
            assert_eq!(
                from(query),
                Position::At(WallTime(1_000_000_000)),
                "{query}"
            );
        }
    }

    #[test]
    fn what_is_misspelt_is_refused_and_not_passed_over() {
        for (query, words) in [
            ("form=-10m", "no parameter \"form\""),
            ("to=soon", "to: that is not"),
            ("speed=x", "speed:"),
            ("quality=a/b", "a quality is"),
        ] {
            assert!(
                asked(query).unwrap_err().message().contains(words),
                "{query}"
            );
        }
    }
}
