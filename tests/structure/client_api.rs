//! The public API of `stagger-presentation-client`, which programs outside the project rely on.

use std::collections::BTreeSet;

use quote::ToTokens;
use syn::{Attribute, Fields, FnArg, ImplItem, Item, Signature, Visibility};

use crate::source::{Source, flatten, has_attribute};

const CLIENT: &str = "stagger_presentation_client";

fn is_internal(attributes: &[Attribute]) -> bool {
    has_attribute(attributes, "doc(hidden)")
        || has_attribute(attributes, "cfg(feature=\"internal\")")
}

fn is_public(visibility: &Visibility, attributes: &[Attribute]) -> bool {
    matches!(visibility, Visibility::Public(_)) && !is_internal(attributes)
}

/// Writes tokens with about the spacing that people use.
fn show(tokens: &impl ToTokens) -> String {
    let mut text = tokens.to_token_stream().to_string();
    for mark in [" <", " >", " ,", " ::", " (", " ;"] {
        text = text.replace(mark, mark.trim());
    }
    text = text.replace(",)", ")");
    for mark in ["< ", "& ", ":: "] {
        text = text.replace(mark, mark.trim());
    }
    text
}

/// Writes a signature without its parameters' names, which callers cannot depend on.
fn show_signature(signature: &Signature) -> String {
    let show_input = |input: &FnArg| match input {
        FnArg::Receiver(receiver) => show(&receiver.ty),
        FnArg::Typed(typed) => show(&typed.ty),
    };
    let inputs: Vec<_> = signature.inputs.iter().map(show_input).collect();
    let suffix = if signature.asyncness.is_some() {
        " (async)"
    } else {
        ""
    };
    let name = &signature.ident;
    let output = show(&signature.output);
    format!("{name}({}) {output}", inputs.join(", "))
        .trim_end()
        .to_owned()
        + suffix
}

/// Lists the traits that a type derives, and whether it is `non_exhaustive`.
fn attribute_lines(name: &str, attributes: &[Attribute]) -> Vec<String> {
    let matters = |attribute: &&Attribute| {
        attribute.path().is_ident("derive") || attribute.path().is_ident("non_exhaustive")
    };
    attributes
        .iter()
        .filter(matters)
        .map(|attribute| format!("{name} #[{}]", show(&attribute.meta)))
        .collect()
}

fn field_lines(owner: &str, fields: &Fields, are_all_public: bool) -> Vec<String> {
    let mut lines = Vec::new();
    for (index, field) in fields.iter().enumerate() {
        if are_all_public || is_public(&field.vis, &field.attrs) {
            let name = field.ident.as_ref().map_or(index.to_string(), show);
            lines.push(format!("{owner}.{name}: {}", show(&field.ty)));
        }
    }
    lines
}

/// Describes `item`, if it is the definition of the type `name`.
fn definition_lines(name: &str, item: &Item) -> Vec<String> {
    match item {
        Item::Struct(item) if item.ident == name => [
            attribute_lines(name, &item.attrs),
            field_lines(name, &item.fields, false),
        ]
        .concat(),
        Item::Enum(item) if item.ident == name => {
            let mut lines = attribute_lines(name, &item.attrs);
            for variant in &item.variants {
                let path = format!("{name}::{}", variant.ident);
                lines.extend(field_lines(&path, &variant.fields, true));
                lines.push(path);
            }
            lines
        }
        _ => Vec::new(),
    }
}

/// Lists the public methods and constants of `item`, if it is an inherent `impl` of the type `name`.
fn member_lines(name: &str, item: &Item) -> Vec<String> {
    let Item::Impl(block) = item else {
        return Vec::new();
    };
    if show(&block.self_ty) != name || block.trait_.is_some() || is_internal(&block.attrs) {
        return Vec::new();
    }
    let describe =
        |member: &ImplItem| match member {
            ImplItem::Fn(method) if is_public(&method.vis, &method.attrs) => {
                Some(format!("{name}::{}", show_signature(&method.sig)))
            }
            ImplItem::Const(constant) if is_public(&constant.vis, &constant.attrs) => Some(
                format!("{name}::{}: {}", constant.ident, show(&constant.ty)),
            ),
            _ => None,
        };
    block.items.iter().filter_map(describe).collect()
}

#[test]
fn the_client_library_keeps_its_public_api() {
    let source = Source::read();
    let root = vec![CLIENT.to_owned()];
    let mut exported = Vec::new();
    for item in &source.0[&root].items {
        match item {
            Item::Use(item) if is_public(&item.vis, &item.attrs) => {
                exported.extend(flatten(&item.tree, &[]).into_iter().map(|(name, _)| name));
            }
            Item::Struct(item) if is_public(&item.vis, &item.attrs) => {
                exported.push(item.ident.to_string())
            }
            Item::Enum(item) if is_public(&item.vis, &item.attrs) => {
                exported.push(item.ident.to_string())
            }
            _ => {}
        }
    }

    let mut lines = BTreeSet::new();
    for name in exported {
        let (home, _) = source
            .resolve(&root, &["crate".to_owned(), name.clone()])
            .unwrap();
        for (path, module) in source.0.iter().filter(|(path, _)| path[0] == home[0]) {
            let own = source.resolve(path, &["self".to_owned(), name.clone()]);
            if own.is_some_and(|(module, _)| module == home) {
                for item in &module.items {
                    lines.extend(definition_lines(&name, item));
                    lines.extend(member_lines(&name, item));
                }
            }
        }
        lines.insert(name);
    }
    insta::assert_snapshot!("client_api", Vec::from_iter(lines).join("\n"));
}
