//! What people type: times, units, names and URLs.

use jiff::Timestamp;
use jiff::tz::TimeZone;
use stagger_camera::CameraUrl;
use stagger_model::types::parse::{ParsedTime, format_time, parse_time};
use stagger_model::types::units::{format_duration, format_size, parse_duration, parse_size};
use stagger_model::{BytesPerSecond, Redundancy, StreamName, WallTime};

/// Takes a text as a time, a name, a quantity and a URL, and checks that times and names survive a
/// round trip.
pub fn typed(input: &[u8]) -> bool {
    let text = &*String::from_utf8_lossy(input);
    let zone = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
    let now = Timestamp::from_second(1_782_906_600)
        .unwrap()
        .to_zoned_datetime(zone.clone());
    let time = parse_time(text, &now);
    if let Ok(ParsedTime::At(WallTime(nanos @ 0..))) = time {
        let second = WallTime(nanos - nanos % 1_000_000_000);
        assert_eq!(
            parse_time(&format_time(second, zone), &now),
            Ok(ParsedTime::At(second))
        );
    }
    if let Ok(name) = text.parse::<StreamName>() {
        assert_eq!(name.as_str().parse().as_ref(), Ok(&name));
    }
    let shown = [
        parse_duration(text).ok().map(format_duration),
        parse_size(text).ok().map(format_size),
        text.parse::<BytesPerSecond>()
            .ok()
            .map(|rate| rate.to_string()),
        text.parse::<Redundancy>()
            .ok()
            .map(|redundancy| redundancy.to_string()),
        CameraUrl::parse(text)
            .or_else(|_| CameraUrl::parse_device(text))
            .ok()
            .map(|url| url.to_string()),
    ];
    time.is_ok() || shown.iter().any(Option::is_some)
}

pub fn seeds() -> Vec<Vec<u8>> {
    let texts = [
        "2026-10-25T02:30:00.5+02:00",
        "2026/3/1 2:30 pm",
        "20260301_143000",
        "yesterday 14:30 UTC",
        "-1h30m",
        "10 min ago",
        "+90s",
        "4 Mbit/s",
        "1.5GiB",
        "4+2",
        "rtsp://u:a@b#c%23@[::1]:554/a?password=b&c=d",
        "u:p@host:80",
    ];
    texts.map(Into::into).into()
}
