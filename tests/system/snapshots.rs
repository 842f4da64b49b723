//! Pins what other people's programs rely on, with no wording in it: the public gRPC services, the
//! HTTP API, and the fields of `--json`. A line may be added to a snapshot, but none may change or go
//! without an upgrade step in CHANGELOG.md.

use std::collections::BTreeSet;

use prost::Message;
use prost_types::{DescriptorProto, EnumDescriptorProto, FileDescriptorSet};
use serde_json::Value;
use stagger_test_support::{Site, TOKEN, wait_until};

/// The files of the services that only Stagger's own nodes call.
const INTERNAL_FILES: [&str; 4] = ["archive", "blobs", "checkup", "device_manager"];

type Lines = BTreeSet<String>;

fn text(lines: Lines) -> String {
    Vec::from_iter(lines).join("\n")
}

fn describe_enum(scope: &str, definition: &EnumDescriptorProto, lines: &mut Lines) {
    for value in &definition.value {
        lines.insert(format!(
            "{scope}{}.{} = {}",
            definition.name(),
            value.name(),
            value.number()
        ));
    }
}

fn describe_message(scope: &str, message: &DescriptorProto, lines: &mut Lines) {
    let scope = format!("{scope}{}.", message.name());
    for field in &message.field {
        let kind = match &field.type_name {
            Some(name) => name.trim_start_matches(".stagger.v1.").to_owned(),
            None => format!("{:?}", field.r#type()),
        };
        let label = match field.oneof_index {
            Some(index) => format!(" in {}", message.oneof_decl[index as usize].name()),
            None if field.label() == prost_types::field_descriptor_proto::Label::Repeated => {
                " repeated".into()
            }
            None => String::new(),
        };
        lines.insert(format!(
            "{scope}{} = {}: {kind}{label}",
            field.name(),
            field.number()
        ));
    }
    for nested in &message.nested_type {
        describe_message(&scope, nested, lines);
    }
    for nested in &message.enum_type {
        describe_enum(&scope, nested, lines);
    }
}

#[test]
fn the_public_grpc_services_keep_their_calls_and_fields() {
    let mut lines = Lines::new();
    for file in FileDescriptorSet::decode(stagger_proto::DESCRIPTORS)
        .unwrap()
        .file
    {
        if INTERNAL_FILES
            .iter()
            .any(|name| file.name() == format!("stagger/v1/{name}.proto"))
        {
            continue;
        }
        for message in &file.message_type {
            describe_message("", message, &mut lines);
        }
        for definition in &file.enum_type {
            describe_enum("", definition, &mut lines);
        }
        for service in &file.service {
            for call in &service.method {
                let stream = |is_stream| if is_stream { "stream " } else { "" };
                lines.insert(format!(
                    "rpc {}.{}({}{}) -> {}{}",
                    service.name(),
                    call.name(),
                    stream(call.client_streaming()),
                    call.input_type(),
                    stream(call.server_streaming()),
                    call.output_type(),
                ));
            }
        }
    }
    insta::assert_snapshot!("grpc", text(lines));
}

/// Follows `value` to what it refers to in the OpenAPI `description`, if it is a reference.
fn dereference<'a>(description: &'a Value, value: &'a Value) -> &'a Value {
    match value["$ref"].as_str() {
        Some(pointer) => description.pointer(&pointer[1..]).unwrap(),
        None => value,
    }
}

fn entries(value: &Value) -> impl Iterator<Item = (&String, &Value)> {
    value.as_object().into_iter().flatten()
}

fn items(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

/// Adds the path of each field that a schema has, at any depth.
fn describe_schema(description: &Value, path: &str, schema: &Value, lines: &mut Lines) {
    let schema = dereference(description, schema);
    for (name, field) in entries(&schema["properties"]) {
        let path = format!("{path}.{name}");
        describe_schema(description, &path, field, lines);
        lines.insert(path);
    }
    if schema["items"].is_object() {
        describe_schema(description, &format!("{path}[]"), &schema["items"], lines);
    }
    for combination in ["allOf", "anyOf", "oneOf"] {
        for part in items(&schema[combination]) {
            describe_schema(description, path, part, lines);
        }
    }
}

#[test]
fn the_http_api_keeps_its_routes_and_fields() {
    let site = Site::new();
    let _server = site.serve();
    let url = format!("{}/api/v1/openapi.json", site.url());
    let reply = site.curl(&url, &["--oauth2-bearer", TOKEN]);
    let description: Value = serde_json::from_str(&reply.text()).unwrap();

    let mut lines = Lines::new();
    for (path, operations) in entries(&description["paths"]) {
        for (method, operation) in entries(operations).filter(|(key, _)| *key != "parameters") {
            let route = format!("{path} {}", method.to_uppercase());
            for parameter in items(&operations["parameters"]).chain(items(&operation["parameters"]))
            {
                let name = dereference(&description, parameter)["name"]
                    .as_str()
                    .unwrap();
                lines.insert(format!("{route} ?{name}"));
            }
            let request = ("request".to_owned(), &operation["requestBody"]);
            let replies =
                entries(&operation["responses"]).map(|(status, reply)| (status.clone(), reply));
            for (name, message) in replies
                .chain([request])
                .filter(|(_, message)| !message.is_null())
            {
                let path = format!("{route} {name}");
                for (_, content) in entries(&dereference(&description, message)["content"]) {
                    describe_schema(
                        &description,
                        &format!("{path} "),
                        &content["schema"],
                        &mut lines,
                    );
                }
                lines.insert(path);
            }
        }
    }
    insta::assert_snapshot!("http", text(lines));
}

/// Adds the path of each field that `value` has, at any depth.
fn describe_json(path: &str, value: &Value, lines: &mut Lines) {
    for (name, field) in entries(value) {
        let path = format!("{path}.{name}");
        describe_json(&path, field, lines);
        lines.insert(path);
    }
    for item in items(value) {
        describe_json(&format!("{path}[]"), item, lines);
    }
}

#[test]
fn json_output_keeps_its_fields() {
    let site = Site::new();
    let _server = site.node("serve", 7400, "--disk a:64MiB --disk b:64MiB --demo");
    wait_until("footage", || !site.spans("demo").is_empty());
    site.run("hold add demo --to +1s --reason theft");

    let mut lines = Lines::new();
    for command in [
        "status",
        "ls",
        "ls demo",
        "hold ls",
        "token ls",
        "audit",
        "share demo",
    ] {
        let mut output = site.json(command);
        // A repair is listed only while one happens to be running.
        if let Some(repair) = output.get_mut("repair") {
            repair.take();
        }
        describe_json(&format!("{command} "), &output, &mut lines);
    }
    insta::assert_snapshot!("json", text(lines));
}
