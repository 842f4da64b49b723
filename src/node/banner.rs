//! What `serve` prints once it is running.

use std::path::Path;

use stagger_rpc::url::host_and_port;

use crate::cli::args::Site;
use crate::cli::output::{quoted, say};

pub fn welcome(url: &str, own_url: &str, data: &Path, site: &Site, demo: bool) {
    // As it was typed, since a binary that cargo has just built is not on the PATH.
    let stagger = quoted(
        &std::env::args_os()
            .next()
            .unwrap_or_default()
            .to_string_lossy(),
    );
    let mut steps = Vec::new();
    if host_and_port(own_url) != "127.0.0.1:7400" {
        steps.push(format!("export STAGGER_URL={own_url}"));
    }
    if site.token.is_some() {
        steps.push("export STAGGER_TOKEN=...   # as here".into());
    }
    if site.data.is_some() {
        steps.push(format!(
            "export STAGGER_DATA={}",
            quoted(&data.to_string_lossy())
        ));
    }
    for (name, file) in [("CA", &site.tls.tls_ca), ("CERT", &site.tls.tls_cert)] {
        steps.extend(file.iter().flat_map(std::path::absolute).map(|file| {
            format!(
                "export STAGGER_TLS_{name}={}",
                quoted(&file.to_string_lossy())
            )
        }));
    }
    steps.push(format!("{stagger} status"));
    if demo {
        steps.push(format!("{stagger} ls demo"));
        steps.push(format!("{stagger} export demo --from -10s -o demo.mp4"));
        steps.push(format!("{stagger} play demo | ffplay -"));
    }
    steps.push(format!(
        "{stagger} camera add door rtsp://USER:PASSWORD@CAMERA/PATH"
    ));
    let doing = if demo {
        "recording the camera \"demo\""
    } else {
        "running"
    };
    say(format_args!(
        "Stagger is {doing} at {url}, with its data in {}.",
        data.display()
    ));
    say(format_args!(
        "Ctrl-C stops it. In another terminal, try:\n\n    {}\n",
        steps.join("\n    ")
    ));
}
