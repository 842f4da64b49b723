//! What the modules within a crate may import.

use std::collections::{BTreeMap, BTreeSet};

use crate::source::{Segments, Source};

/// The modules of the layered crates, from the lowest layer up. A module imports only from lower
/// layers, so those that share a layer do not import each other, and none imports the crate's root.
const LAYERS: &[(&str, &[&str])] = &[
    (
        "stagger_model",
        &[
            "types",
            "layout",
            "footage",
            "lifecycle",
            "device",
            "sched",
            "bank",
            "admission",
            "plan",
        ],
    ),
    (
        "stagger_device_manager",
        &[
            "error",
            "device",
            "format",
            "volume",
            "bank",
            "store",
            "worker",
            "disks",
            "heartbeat repair grpc",
        ],
    ),
    (
        "stagger_scheduler",
        &[
            "options records",
            "core",
            "store",
            "copies",
            "status",
            "actor",
            "ops",
            "grpc",
            "leader",
        ],
    ),
    (
        "stagger_gateway",
        &[
            "error",
            "auth",
            "params",
            "live",
            "api",
            "ingest packaging",
            "http rtsp grpc",
        ],
    ),
];

/// Each module, paired with each other module of its crate from which it uses something.
fn imports(source: &Source) -> BTreeSet<(Segments, Segments)> {
    let mut imports = BTreeSet::new();
    for (from, module) in &source.0 {
        for path in &module.paths {
            if let Some((to, _)) = source.resolve(from, path)
                && to[0] == from[0]
            {
                imports.insert((from.clone(), to));
            }
        }
    }
    imports
}

#[test]
fn a_module_imports_only_from_lower_layers() {
    let source = Source::read();
    let mut violations = BTreeSet::new();
    for (from, to) in imports(&source) {
        let Some((_, layers)) = LAYERS.iter().find(|(name, _)| from[0] == *name) else {
            continue;
        };
        let layer_of = |module: &Segments| {
            let name = module.get(1)?;
            layers
                .iter()
                .position(|layer| layer.split(' ').any(|each| each == name))
        };
        if from.len() == 1 || from.get(1) == to.get(1) {
            continue;
        }
        match (layer_of(&from), layer_of(&to)) {
            (Some(upper), Some(lower)) if lower < upper => {}
            _ => {
                violations.insert(format!("{} imports {}", from.join("::"), to.join("::")));
            }
        }
    }
    assert!(violations.is_empty(), "{violations:#?}");
}

/// Whether a chain of imports leads from `from` to `goal`.
fn reaches<'a>(
    graph: &'a BTreeMap<String, BTreeSet<String>>,
    from: &'a str,
    goal: &str,
    visited: &mut BTreeSet<&'a str>,
) -> bool {
    let mut imported = graph.get(from).into_iter().flatten();
    from == goal || visited.insert(from) && imported.any(|next| reaches(graph, next, goal, visited))
}

#[test]
fn sibling_modules_do_not_import_each_other_in_a_circle() {
    let mut graph = BTreeMap::<String, BTreeSet<String>>::new();
    for (from, to) in imports(&Source::read()) {
        // An import counts for the two siblings at which the paths part.
        if let Some(depth) = from.iter().zip(&to).position(|(left, right)| left != right) {
            let imported = graph.entry(from[..=depth].join("::")).or_default();
            imported.insert(to[..=depth].join("::"));
        }
    }
    let mut violations = Vec::new();
    for (from, imported) in &graph {
        for to in imported {
            if reaches(&graph, to, from, &mut BTreeSet::new()) {
                violations.push(format!("{from} imports {to}"));
            }
        }
    }
    assert!(violations.is_empty(), "{violations:#?}");
}

#[test]
fn grpc_statuses_stay_at_the_edge() {
    const AT_THE_EDGE: &[&str] = &[
        "stagger_rpc",
        "stagger_node",
        "stagger_scale",
        "stagger_test_support",
        "grpc",
    ];
    let mut violations = Vec::new();
    for (name, module) in &Source::read().0 {
        let is_exempt = name
            .iter()
            .any(|segment| AT_THE_EDGE.contains(&segment.as_str()));
        let names_status =
            |path: &Segments| path.starts_with(&["tonic".to_owned(), "Status".to_owned()]);
        if !is_exempt && module.paths.iter().any(names_status) {
            violations.push(format!("{} names tonic::Status", name.join("::")));
        }
    }
    assert!(violations.is_empty(), "{violations:#?}");
}
