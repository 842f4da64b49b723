//! What each crate may depend on.

use std::collections::BTreeSet;

use crate::workspace::{Package, packages};

struct Rule {
    name: &'static str,
    /// The crates of ours that it may link, directly or through one another.
    may_link: &'static str,
    /// The outside crates that neither it nor any crate of ours below it may depend on.
    must_not_link: &'static str,
}

const fn rule(name: &'static str, may_link: &'static str, must_not_link: &'static str) -> Rule {
    Rule {
        name,
        may_link,
        must_not_link,
    }
}

/// What only a node needs: a certificate authority, a webhook client and a metrics registry.
const NODE_ONLY: &str = "rcgen reqwest prometheus-client";

const RULES: &[Rule] = &[
    rule("model", "", "tokio prost tonic"),
    rule("media", "", "tokio tonic"),
    rule("open-files", "", "tokio tonic"),
    rule("tracking", "model", "tokio"),
    rule("simulator", "model", "tokio"),
    rule("camera", "model media open-files", "tonic"),
    rule("proto", "model", "axum quinn reqwest rcgen"),
    rule("rpc", "model proto", NODE_ONLY),
    rule("node", "model proto rpc open-files", ""),
    rule("blocks", "model proto rpc", NODE_ONLY),
    rule(
        "presentation-client",
        "model proto rpc blocks media",
        NODE_ONLY,
    ),
    rule(
        "loadgen",
        "model proto rpc blocks media presentation-client",
        NODE_ONLY,
    ),
    rule("scheduler", "model proto rpc open-files node", ""),
    rule(
        "device-manager",
        "model proto rpc open-files node blocks",
        "",
    ),
    rule("archive", "model proto rpc open-files node blocks", ""),
    rule(
        "gateway",
        "model proto rpc open-files node blocks media presentation-client camera tracking",
        "",
    ),
    rule(
        "analytics",
        "model proto rpc open-files node blocks media presentation-client tracking",
        "",
    ),
];

/// The packages that put the others together, or test them, and so may link any.
const TOP_LEVEL: &[&str] = &[
    "stagger",
    "stagger-faults",
    "stagger-fuzz",
    "stagger-papers",
    "stagger-scale",
    "stagger-structure",
    "stagger-test-support",
];

/// Adds what `name` depends on to `found`, and goes on through the workspace's own packages.
fn collect_dependencies<'a>(all: &'a [Package], name: &str, found: &mut BTreeSet<&'a str>) {
    let Some(package) = all.iter().find(|package| package.name == name) else {
        return;
    };
    for dependency in package.dependencies() {
        if found.insert(dependency) {
            collect_dependencies(all, dependency, found);
        }
    }
}

#[test]
fn each_crate_links_only_what_its_rule_allows() {
    let all = packages();
    let mut violations = Vec::new();
    for package in &all {
        if TOP_LEVEL.contains(&package.name.as_str()) {
            continue;
        }
        let rule = RULES
            .iter()
            .find(|rule| package.name.strip_prefix("stagger-") == Some(rule.name))
            .unwrap_or_else(|| panic!("{} needs a rule", package.name));
        let mut linked = BTreeSet::new();
        collect_dependencies(&all, &package.name, &mut linked);
        for dependency in linked {
            let is_allowed = match dependency.strip_prefix("stagger-") {
                Some(own) => rule.may_link.split(' ').any(|name| name == own),
                None => rule.must_not_link.split(' ').all(|name| name != dependency),
            };
            if !is_allowed {
                violations.push(format!("{} links {dependency}", package.name));
            }
        }
    }
    assert!(violations.is_empty(), "{violations:#?}");
}
