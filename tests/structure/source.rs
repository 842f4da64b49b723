//! Parses the workspace's modules, and follows a path through imports to where its item is defined.

use std::collections::BTreeMap;
use std::path::Path;

use quote::ToTokens;
use syn::visit::Visit;
use syn::{Attribute, Item, UseTree};

use crate::workspace::packages;

/// The segments of a path. An absolute one begins with the name of a crate.
pub type Segments = Vec<String>;

#[derive(Default)]
pub struct Module {
    /// The items of the module, without those that only tests have.
    pub items: Vec<Item>,
    /// Each name that the module imports, with the path as it is written.
    pub imports: BTreeMap<String, Segments>,
    /// Every path that the module writes, in imports and elsewhere.
    pub paths: Vec<Segments>,
}

/// Every module of the workspace, by its absolute path.
pub struct Source(pub BTreeMap<Segments, Module>);

/// Whether one of the attributes is `text`, which is written with no spaces.
pub fn has_attribute(attributes: &[Attribute], text: &str) -> bool {
    let written = |attribute: &Attribute| attribute.meta.to_token_stream().to_string();
    attributes
        .iter()
        .any(|attribute| written(attribute).replace(' ', "").starts_with(text))
}

fn is_for_tests(attributes: &[Attribute]) -> bool {
    ["cfg(test)", "cfg(any(test", "cfg(fuzzing)"]
        .iter()
        .any(|text| has_attribute(attributes, text))
}

/// Lists the names that a `use` item brings in, each with its path.
pub fn flatten(tree: &UseTree, prefix: &[String]) -> Vec<(String, Segments)> {
    let with = |name: &syn::Ident| {
        let mut path = prefix.to_vec();
        if name != "self" || prefix.is_empty() {
            path.push(name.to_string());
        }
        path
    };
    match tree {
        UseTree::Path(path) => flatten(&path.tree, &with(&path.ident)),
        UseTree::Group(group) => group
            .items
            .iter()
            .flat_map(|tree| flatten(tree, prefix))
            .collect(),
        UseTree::Name(name) => {
            let path = with(&name.ident);
            vec![(path.last().unwrap().clone(), path)]
        }
        UseTree::Rename(rename) => vec![(rename.rename.to_string(), with(&rename.ident))],
        UseTree::Glob(_) => vec![("*".to_owned(), prefix.to_vec())],
    }
}

impl Visit<'_> for Module {
    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        if is_for_tests(&item.attrs) {
            return;
        }
        for (name, path) in flatten(&item.tree, &[]) {
            self.paths.push(path.clone());
            self.imports.insert(name, path);
        }
    }

    fn visit_path(&mut self, path: &syn::Path) {
        if path.segments.len() > 1 {
            let segments = path
                .segments
                .iter()
                .map(|segment| segment.ident.to_string());
            self.paths.push(segments.collect());
        }
        syn::visit::visit_path(self, path);
    }

    fn visit_visibility(&mut self, _: &syn::Visibility) {}

    fn visit_item_mod(&mut self, _: &syn::ItemMod) {}
}

fn parse(file: &Path) -> Vec<Item> {
    let text = std::fs::read_to_string(file).unwrap_or_else(|error| panic!("{file:?}: {error}"));
    syn::parse_file(&text).unwrap().items
}

impl Source {
    pub fn read() -> Self {
        let mut source = Self(BTreeMap::new());
        for package in packages() {
            if let Some(root) = package.root_file() {
                let name = package.name.replace('-', "_");
                source.add(vec![name], parse(&root), root.parent().unwrap());
            }
        }
        source
    }

    /// Adds a module and all below it. Its children's files are in `folder`.
    fn add(&mut self, path: Segments, items: Vec<Item>, folder: &Path) {
        let mut module = Module::default();
        for item in items {
            let Item::Mod(child) = item else {
                module.visit_item(&item);
                module.items.push(item);
                continue;
            };
            if is_for_tests(&child.attrs) {
                continue;
            }
            let name = child.ident.to_string();
            let child_folder = folder.join(&name);
            let child_items = match child.content {
                Some((_, items)) => items,
                None if child_folder.join("mod.rs").exists() => parse(&child_folder.join("mod.rs")),
                None => parse(&child_folder.with_extension("rs")),
            };
            self.add([&path[..], &[name]].concat(), child_items, &child_folder);
        }
        self.0.insert(path, module);
    }

    /// The module that defines what `path` names, as written in the module `from`, and the segments
    /// that follow. Returns `None` for a path that leads out of the workspace.
    pub fn resolve(&self, from: &[String], path: &[String]) -> Option<(Segments, Segments)> {
        let mut current = from.to_vec();
        for (index, segment) in path.iter().enumerate() {
            let child = [&current[..], std::slice::from_ref(segment)].concat();
            let import = self.0[&current].imports.get(segment);
            if segment == "crate" {
                current.truncate(1);
            } else if segment == "super" {
                current.pop();
            } else if segment == "self" {
                continue;
            } else if self.0.contains_key(&child) {
                current = child;
            } else if index == 0 && self.0.contains_key(&path[..1]) {
                current = path[..1].to_vec();
            } else if let Some(import) = import.filter(|import| import[0] != *segment) {
                return self.resolve(&current, &[import, &path[index + 1..]].concat());
            } else {
                return (index > 0).then(|| (current, path[index..].to_vec()));
            }
        }
        Some((current, Vec::new()))
    }
}
