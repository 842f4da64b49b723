//! The API's descriptions, as other people's tools read them.

use prost::Message;
use stagger_test_support::Site;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

#[test]
fn schemathesis_finds_no_server_error_and_no_reply_that_differs_from_the_description() {
    let site = Site::new();
    let mut command = site.program("/usr/bin/unshare", "--net --map-root-user");
    command
        .arg(format!("{ROOT}/tests/peers/fuzz-http"))
        .arg(env!("CARGO_BIN_EXE_stagger"))
        .env(
            "PATH",
            format!("{ROOT}/target/venv/bin:/usr/sbin:/usr/bin:/sbin:/bin"),
        );
    let output = command.output().unwrap();
    assert!(
        output.status.success(),
        "{}{}",
        String::from_utf8_lossy(&output.stdout),
        String::from_utf8_lossy(&output.stderr)
    );
}

#[test]
fn a_client_with_no_proto_files_gets_health_and_status_by_reflection() {
    let site = Site::new();
    let _server = site.serve();
    let output = site
        .program(
            format!("{ROOT}/target/venv/bin/python"),
            &format!("{ROOT}/tests/peers/reflect.py {}:7400", site.host),
        )
        .output()
        .unwrap();
    let printed = String::from_utf8_lossy(&output.stdout);
    let expected = [
        "health SERVING",
        "without a token UNAUTHENTICATED",
        "stagger.v1.Gateway",
        "status ok",
    ];
    assert!(
        expected.iter().all(|words| printed.contains(words)),
        "{printed}{}",
        String::from_utf8_lossy(&output.stderr)
    );
}

#[test]
fn every_call_has_a_comment() {
    for file in prost_types::FileDescriptorSet::decode(stagger_proto::DESCRIPTORS)
        .unwrap()
        .file
    {
        let places = file.source_code_info.as_ref().unwrap().location.iter();
        // Field 6 of a file is its services, and field 2 of those their methods.
        for place in places.filter(|place| matches!(place.path[..], [6, _] | [6, _, 2, _])) {
            assert!(
                !place.leading_comments().is_empty(),
                "{}, line {}",
                file.name(),
                place.span[0] + 1
            );
        }
    }
}
