//! Parses what a URL asks for, over HTTP and RTSP alike.

use std::fmt;
use std::ops::Range;

use jiff::ZonedDateTime;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use stagger_model::types::parse::{ParsedTime, parse_time};
use stagger_model::{StreamName, WallTime};
use stagger_presentation_client::{Position, Quality, ViewOptions};
use stagger_proto::v1;

use crate::auth::AuthContext;
use crate::error::Error;

/// The query parameters that every URL for video accepts.
const VIDEO_PARAMETERS: &[&str] = &["from", "to", "quality", "link"];

/// A URL's query parameters, in order. A `+` is not read as a space, because times contain it, as
/// in `from=+90s` or `14:30+01:00`.
#[derive(Clone, Debug, Default)]
pub struct Query {
    parameters: Vec<Parameter>,
}

#[derive(Clone, Debug)]
struct Parameter {
    name: String,
    value: String,
}

impl Query {
    /// Parses the part of a URL after the `?`. A parameter with no `=` has an empty value.
    pub fn parse(query: Option<&str>) -> Self {
        let mut parameters = Vec::new();
        for pair in query.unwrap_or_default().split('&') {
            if !pair.is_empty() {
                let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
                parameters.push(Parameter {
                    name: percent_decode(name),
                    value: percent_decode(value),
                });
            }
        }
        Self { parameters }
    }

    /// The last value of the parameter `name`.
    pub fn get(&self, name: &str) -> Option<&str> {
        let last = self.parameters.iter().rfind(|each| each.name == name)?;
        Some(&last.value)
    }

    /// Every value of the parameter `name`, which may be repeated.
    pub fn all(&self, name: &str) -> Vec<String> {
        let matching = self.parameters.iter().filter(|each| each.name == name);
        matching.map(|each| each.value.clone()).collect()
    }

    /// The parameter `name` as a position in a stream.
    pub fn position(&self, name: &str) -> Result<Option<Position>, Error> {
        self.get(name)
            .map(|text| parse_position(name, text))
            .transpose()
    }

    /// Parses the parameter `name`, if it is given. An error says that it must be `what`.
    pub fn value<T: std::str::FromStr>(&self, name: &str, what: &str) -> Result<Option<T>, Error> {
        let parsed = self.get(name).map(str::parse).transpose();
        parsed.map_err(|_| Error::Invalid(format!("{name}: give {what}")))
    }

    /// Replaces all values of the parameter `name` with `value`.
    pub fn with(mut self, name: &str, value: impl ToString) -> Self {
        self.parameters.retain(|each| each.name != name);
        self.parameters.push(Parameter {
            name: name.into(),
            value: value.to_string(),
        });
        self
    }

    /// Sets `from` and `to` to the nanosecond, so that the URL always means the same footage.
    pub fn with_range(self, range: &Range<WallTime>) -> Self {
        self.with("from", precise_time(range.start))
            .with("to", precise_time(range.end))
    }

    /// Fails on any parameter but those of every video URL and `extra`. A misspelt `from` must not
    /// play other footage.
    pub fn allow(&self, extra: &[&str]) -> Result<(), Error> {
        self.allow_only(&[VIDEO_PARAMETERS, extra].concat())
    }

    /// Fails on any parameter that is not in `known`.
    pub fn allow_only(&self, known: &[&str]) -> Result<(), Error> {
        match self
            .parameters
            .iter()
            .find(|each| !known.contains(&each.name.as_str()))
        {
            Some(Parameter { name, .. }) => Err(Error::Invalid(format!(
                "there is no parameter {name:.40?} here; use {}",
                known.join(", ")
            ))),
            None => Ok(()),
        }
    }
}

impl fmt::Display for Query {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut separator = "";
        for Parameter { name, value } in &self.parameters {
            write!(
                f,
                "{separator}{}={}",
                percent_encode(name),
                percent_encode(value)
            )?;
            separator = "&";
        }
        Ok(())
    }
}

/// Decodes the `%XX` escapes in a part of a URL. Invalid UTF-8 is replaced.
pub fn percent_decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into()
}

/// Escapes `text` for use as one segment of a path, or one value in a query.
pub fn percent_encode(text: &str) -> String {
    const RESERVED: &AsciiSet = &NON_ALPHANUMERIC
        .remove(b'-')
        .remove(b'_')
        .remove(b'.')
        .remove(b':');
    utf8_percent_encode(text, RESERVED).to_string()
}

/// Writes `time` in RFC 3339, to the nanosecond.
pub fn precise_time(time: WallTime) -> String {
    time.timestamp().to_string()
}

/// Parses a time, or an offset from a stream's start. A time with no zone is local to the gateway.
/// `field` names the parameter in the error.
fn parse_position(field: &str, text: &str) -> Result<Position, Error> {
    let now = ZonedDateTime::now();
    // An HTML form sends a space as a plus.
    let parsed = parse_time(text, &now)
        .or_else(|why| parse_time(&text.replacen('+', " ", 1), &now).map_err(|_| why));
    match parsed {
        Ok(ParsedTime::At(time)) => Ok(Position::At(time)),
        Ok(ParsedTime::AfterStart(offset)) => Ok(Position::AfterStart(offset)),
        Err(why) => Err(Error::Invalid(format!("{field}: {why}"))),
    }
}

/// Parses a time that may not be an offset from a stream's start. `field` names it in the error.
pub fn parse_wall_time(field: &str, text: &str) -> Result<WallTime, Error> {
    match parse_position(field, text)? {
        Position::At(time) => Ok(time),
        Position::AfterStart(_) => Err(Error::Invalid(format!(
            "{field}: give a time, and not an offset"
        ))),
    }
}

/// Whether the time `text` is a date or an offset from the start, which do not move with the clock.
fn is_fixed_time(text: &str) -> bool {
    let is_date = text.starts_with(['1', '2']) && !text.ends_with("ago");
    is_date || text.starts_with('+')
}

/// The video that a player's URL asks for.
#[derive(Clone, Debug)]
pub struct VideoParams {
    pub name: StreamName,
    pub from: Option<Position>,
    pub to: Option<Position>,
    /// Multiple of real time. A negative speed plays backwards.
    pub speed: f64,
    pub quality: Quality,
    /// Whether neither `from` nor `to` is relative to the time of the request.
    pub is_fixed: bool,
}

impl VideoParams {
    pub fn parse(name: &str, query: &Query) -> Result<Self, Error> {
        let speed = query.get("speed").map_or(Ok(1.0), str::parse);
        let is_fixed = |name| query.get(name).is_none_or(is_fixed_time);
        Ok(Self {
            name: name.parse().map_err(Error::invalid)?,
            from: query.position("from")?,
            to: query.position("to")?,
            speed: speed
                .map_err(|_| Error::invalid("speed: write a number, such as 8, 0.25 or -16"))?,
            quality: query.get("quality").map_or(Ok(Quality::Main), str::parse)?,
            is_fixed: is_fixed("from") && is_fixed("to"),
        })
    }

    /// Looks the stream up as the caller, and limits the range to that of the caller's share link.
    pub async fn authorize(&mut self, auth: &AuthContext) -> Result<v1::StreamStatus, Error> {
        let stream = auth.find_stream(&mut self.name).await?;
        self.clamp_to_link(auth)?;
        Ok(stream)
    }

    /// Limits the range to that of the caller's share link, if it has one. The stream must have
    /// passed [`Self::authorize`].
    pub fn clamp_to_link(&mut self, auth: &AuthContext) -> Result<(), Error> {
        let Some(allowed) = auth.link_range() else {
            return Ok(());
        };
        let time = |position| match position {
            Position::At(time) => time,
            Position::AfterStart(offset) => allowed.start + offset,
        };
        let from = self.from.map_or(allowed.start, time).max(allowed.start);
        let to = self.to.map_or(allowed.end, time).min(allowed.end);
        if to <= from {
            return Err(Error::Denied(
                "the link is not for that range; leave out `from` and `to`".into(),
            ));
        }
        self.from = Some(Position::At(from));
        self.to = Some(Position::At(to));
        Ok(())
    }

    /// The range, if both of its ends are given as wall times.
    pub fn wall_range(&self) -> Option<Range<WallTime>> {
        match (self.from?, self.to?) {
            (Position::At(from), Position::At(to)) => Some(from..to),
            _ => None,
        }
    }

    pub fn view_options(&self) -> ViewOptions {
        let mut options = ViewOptions::default();
        options.from = self.from;
        options.to = self.to;
        options.speed = self.speed;
        options.quality = self.quality.clone();
        options
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn parse(query: &str) -> Result<VideoParams, Error> {
        let query = Query::parse(Some(query));
        query
            .allow(&["speed"])
            .and_then(|()| VideoParams::parse("door", &query))
    }

    #[test]
    fn a_plus_is_an_offset_or_a_zone_and_failing_that_a_space() {
        let from = |query| parse(query).unwrap().from.unwrap();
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
                parse(query).unwrap_err().to_string().contains(words),
                "{query}"
            );
        }
    }
}
