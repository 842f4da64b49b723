//! Prints what `--json` asks for. What the HTTP API also gives is made by the gateway's API types.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::Value;
use stagger_gateway::api;
use stagger_model::WallTime;
use stagger_model::device::profile::Profile;
use stagger_presentation_client::Timeline;
use stagger_proto::v1;

pub fn print(value: &impl Serialize) {
    super::say(format_args!("{:#}", to_value(value)));
}

/// Prints an object whose one key, `name`, has the list of `items`.
pub fn print_list(name: &str, items: impl IntoIterator<Item: Serialize>) {
    print(&BTreeMap::from([(name, Vec::from_iter(items))]));
}

/// Like [`print_list`], with the key `next_page` too if there is one.
pub fn print_page(name: &str, items: impl IntoIterator<Item: Serialize>, next_page: &str) {
    let mut page = BTreeMap::from([(name, to_value(Vec::from_iter(items)))]);
    if !next_page.is_empty() {
        page.insert("next_page", next_page.into());
    }
    print(&page);
}

pub fn to_value(value: impl Serialize) -> Value {
    serde_json::to_value(value).expect("the API's types have only strings as keys")
}

/// Writes `time` as the API does: in RFC 3339, in UTC and to the millisecond.
pub fn time(time: WallTime) -> String {
    api::Timestamp(time).to_string()
}

/// Turns an empty string into `None`, which is printed as null.
pub fn text(text: &str) -> Option<&str> {
    Some(text).filter(|text| !text.is_empty())
}

pub fn status(status: &v1::ClusterStatus) -> Value {
    to_value(api::ClusterStatus::from(status))
}

pub fn profile(profile: &Profile) -> Value {
    to_value(api::Profile::from(profile.clone()))
}

pub fn stream(stream: &v1::StreamStatus) -> Value {
    to_value(api::Stream::from(stream))
}

/// A stream with its footage and gaps.
pub fn listing(stream: &v1::StreamStatus, timeline: &Timeline) -> Value {
    to_value(api::Listing::new(stream, timeline))
}

/// One entry for each range that `hold` covers.
pub fn hold(stream: &str, hold: &v1::Hold) -> Vec<Value> {
    api::Hold::per_range(stream, hold)
        .iter()
        .map(to_value)
        .collect()
}

pub fn hits(reply: &v1::SearchReply) -> Value {
    to_value(api::Hits::from(reply))
}
