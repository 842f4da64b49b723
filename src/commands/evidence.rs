//! Signed manifests: `export --manifest` and `verify`.

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use stagger_presentation_client::Error;
use stagger_proto::manifest::{self, measure};
use stagger_proto::{ask, v1};

use super::site::Cluster;
use crate::input::text;
use crate::output::{note, say};

pub fn manifest_of(file: &Path) -> PathBuf {
    file.with_added_extension("manifest.json")
}

/// The manifest of `file`, of which `request` says all but the digest.
pub async fn attest(cluster: &Cluster, file: File, request: v1::AttestRequest) -> Result<String> {
    let (bytes, sha256) = measure(file)?;
    let request = v1::AttestRequest { bytes, sha256: sha256.into(), ..request };
    Ok(ask!(cluster.scheduler, attest, request).await.map_err(Error::from)?.manifest)
}

pub fn verify(file: &Path, manifest: Option<&Path>, key: Option<&str>) -> Result<()> {
    let path = manifest.map_or_else(|| manifest_of(file), Into::into);
    let text = text::read(&path).map_err(|why| anyhow!("{why}"))?;
    let (statement, signer) =
        manifest::verify(&text).with_context(|| path.display().to_string())?;
    ensure!(
        key.is_none_or(|key| key.trim().eq_ignore_ascii_case(&signer)),
        "the manifest is signed by the key {signer}, which is not the one given; do not rely on it"
    );
    let shown = file.display();
    let (bytes, sha256) = File::open(file)
        .and_then(measure)
        .map_err(|error| anyhow!("cannot read {shown}: {error}; check the path"))?;
    ensure!(
        (bytes, hex::encode(sha256)) == (statement.bytes, statement.sha256),
        "{shown} is not the file that was signed: it has been changed, cut or mixed up with another; get the original"
    );
    // Anyone can sign a manifest, so its text must not be able to act on a terminal.
    let plain = |text: &str| text.replace(char::is_control, " ");
    say(format_args!("{shown} is unchanged since it was signed, at {}.", plain(&statement.signed)));
    say(format_args!("Camera:  {}, of cluster {}", plain(&statement.camera), statement.cluster));
    say(format_args!("Footage: {} to {}", plain(&statement.from), plain(&statement.to)));
    for gap in &statement.gaps {
        say(plain(&format!("Gap:     {} to {}: {}", gap.from, gap.to, gap.reason)));
    }
    if !statement.complete {
        say("Some footage of that time could not be read, and is not in the file.");
    }
    say(format_args!("Key:     {signer}"));
    if key.is_none() {
        note(
            "warning: anyone can make a key; compare this one with the site's, or give that with --key",
        );
    }
    Ok(())
}
