//! Picks facts out of what commands print with `--json`.

use serde_json::Value;

/// The entry in `status` of the disk whose path ends in `name`.
#[track_caller]
pub fn find_disk(status: &Value, name: &str) -> Value {
    let mut disks = status["disks"].as_array().unwrap().iter();
    let disk = disks.find(|disk| disk["path"].as_str().unwrap().ends_with(name));
    disk.unwrap().clone()
}

/// Whether `status` says that all is well, and all footage is where it belongs.
pub fn is_at_rest(status: &Value) -> bool {
    status["health"] == "ok" && status["repair"].is_null()
}

/// The length in seconds of each unbroken span in the `listing` of a stream.
pub fn span_seconds(listing: &Value) -> Vec<f64> {
    let time = |text: &Value| text.as_str().unwrap().parse::<jiff::Timestamp>().unwrap();
    let length = |span: &Value| time(&span["to"]).duration_since(time(&span["from"]));
    let spans = listing["spans"].as_array().unwrap().iter();
    spans.map(|span| length(span).as_secs_f64()).collect()
}

/// The reason for each gap in the `listing` of a stream.
pub fn gap_reasons(listing: &Value) -> Vec<String> {
    let gaps = listing["gaps"].as_array().unwrap().iter();
    gaps.map(|gap| gap["reason"].as_str().unwrap().to_owned())
        .collect()
}

/// Each entry of the audit `log`, as `who action stream`.
pub fn summarize_audit(log: &Value) -> Vec<String> {
    let summarize = |entry: &Value| {
        let words = ["who", "action", "stream"].map(|field| entry[field].as_str().unwrap_or("-"));
        words.join(" ")
    };
    log["entries"]
        .as_array()
        .unwrap()
        .iter()
        .map(summarize)
        .collect()
}
