//! Signed manifests: `export --manifest` and `verify`.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use indicatif::ProgressBar;
use stagger_model::footage::export::ExportContents;
use stagger_node::manifest;
use stagger_node::manifest::{
    Gap, SignedContent, Source, SourceKind, Statement, StatementV1, hash_file,
};
use stagger_presentation_client::{Error, ExportOptions, Position};
use stagger_proto::v1;
use stagger_proto::v1::export_reply::Item as Reply;
use stagger_proto::v1::export_request::{self, Item as Request};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Streaming;

use crate::cli::args::Site;
use crate::cli::output::{PROGRESS_STEPS, say};
use crate::cli::text;
use crate::site::Cluster;

/// Size of each message in which a finished file is sent back to the gateway.
const CHUNK_BYTES: u64 = 256 << 10;
/// The error for a gateway that ends the call early, or replies out of order.
const ABORTED_MESSAGE: &str = "the gateway has broken the export off; try again";

/// The path of the manifest that belongs to an exported `file`.
pub fn manifest_path(file: &Path) -> PathBuf {
    file.with_added_extension("manifest.json")
}

/// An open export call to a gateway, which produces each file and then signs its manifest. Dropping
/// it cancels the call.
pub struct SignedExport {
    requests: mpsc::Sender<v1::ExportRequest>,
    replies: Streaming<v1::ExportReply>,
}

fn position_to_proto(position: Position) -> export_request::Position {
    use export_request::position::Position::{At, NanosAfterStart};
    let position = match position {
        Position::At(time) => At(time.0),
        Position::AfterStart(offset) => {
            NanosAfterStart(offset.as_nanos().try_into().unwrap_or(u64::MAX))
        }
    };
    export_request::Position {
        position: Some(position),
    }
}

impl SignedExport {
    pub async fn start(cluster: &Cluster, stream: &str, options: ExportOptions) -> Result<Self> {
        let start = export_request::Start {
            stream: stream.into(),
            from: options.from.map(position_to_proto),
            to: options.to.map(position_to_proto),
            format: options.format.extension().into(),
            omits_sound: options.omits_audio,
        };
        let (requests, receiver) = mpsc::channel(4);
        requests
            .send(v1::ExportRequest {
                item: Some(Request::Start(start)),
            })
            .await?;
        let mut gateway = cluster.scheduler.gateway().await.map_err(Error::from)?;
        let replies = gateway
            .export(ReceiverStream::new(receiver))
            .await
            .map_err(Error::from)?;
        Ok(Self {
            requests,
            replies: replies.into_inner(),
        })
    }

    async fn receive(&mut self) -> Result<Reply> {
        let reply = self.replies.message().await.map_err(Error::from)?;
        reply.and_then(|reply| reply.item).context(ABORTED_MESSAGE)
    }

    /// Writes the export's next file into `file`. Returns a description of its contents, and its
    /// signed manifest.
    pub async fn write(
        &mut self,
        file: &File,
        bar: &ProgressBar,
    ) -> Result<(ExportContents, String)> {
        let contents = loop {
            match self.receive().await? {
                Reply::Write(write) => {
                    file.write_all_at(&write.data, write.offset)
                        .context("cannot write the file, so check the free space there")?;
                    bar.set_position((write.progress * PROGRESS_STEPS as f64) as u64);
                }
                Reply::Ended(contents) => break serde_json::from_str(&contents)?,
                Reply::Manifest(_) => bail!(ABORTED_MESSAGE),
            }
        };
        // The gateway signs the finished file, so it has to be sent back to be hashed.
        let length = file.metadata()?.len();
        for offset in (0..length).step_by(CHUNK_BYTES as usize) {
            let mut data = vec![0; CHUNK_BYTES.min(length - offset) as usize];
            file.read_exact_at(&mut data, offset)?;
            let request = v1::ExportRequest {
                item: Some(Request::Returned(data.into())),
            };
            // The reply says why the gateway has stopped listening.
            if self.requests.send(request).await.is_err() {
                break;
            }
        }
        match self
            .receive()
            .await
            .context("it could not be signed, so nothing was exported")?
        {
            Reply::Manifest(manifest) => Ok((contents, manifest)),
            _ => bail!(ABORTED_MESSAGE),
        }
    }
}

fn describe_source(source: &Source) -> String {
    let kind = match source.kind {
        SourceKind::Camera => "recorded by the site from a camera",
        SourceKind::Feed => "a feed, which somebody with a token sent and may have dated",
        SourceKind::Import => "an import, which somebody with a token stored from a file and dated",
        SourceKind::CameraOrFeed => "a camera or a feed; the site cannot say which",
    };
    match &source.name {
        Some(name) => format!("Source:  {kind}, under the name \"{name}\""),
        None => format!("Source:  {kind}"),
    }
}

fn describe_gap(gap: &Gap) -> String {
    format!("Gap:     {} to {}: {}", gap.from, gap.to, gap.reason)
}

const UNREADABLE_NOTE: &str =
    "Some footage of that time could not be read, and is not in the file.";

/// The lines that `verify` prints for a current manifest, whose contents the site has checked.
fn describe_statement(statement: &Statement) -> Vec<String> {
    let mut lines = vec![format!(
        "Camera:  {}, of cluster {}",
        statement.camera, statement.cluster
    )];
    lines.extend(statement.sources.iter().map(describe_source));
    lines.push(format!(
        "For:     {}, who exported it",
        statement.exported_by
    ));
    lines.push(format!(
        "Asked:   {} to {}",
        statement
            .asked_from
            .as_deref()
            .unwrap_or("the oldest footage"),
        statement
            .asked_to
            .as_deref()
            .unwrap_or("the newest footage")
    ));
    lines.push(format!("Footage: {} to {}", statement.from, statement.to));
    lines.extend(statement.gaps.iter().map(describe_gap));
    lines.extend(statement.unreadable.then(|| UNREADABLE_NOTE.into()));
    lines.extend(
        statement
            .sound_left_out
            .then(|| "The camera's sound was left out.".into()),
    );
    if let Some(part) = statement.part {
        let rest = if statement.continues {
            "another follows it"
        } else {
            "it is the last"
        };
        lines.push(format!(
            "This is file {part} of an export that a change of codec has split; {rest}."
        ));
    }
    lines
}

/// The lines that `verify` prints for a version 1 manifest, whose contents the site did not check.
fn describe_claim(claim: &StatementV1) -> Vec<String> {
    let mut lines = vec![
        "This manifest is of version 1. The site signed what the exporter said of the file, and \
         checked none of it:"
            .into(),
        format!("Camera:  {}, of cluster {}", claim.camera, claim.cluster),
        format!("Footage: {} to {}", claim.from, claim.to),
    ];
    lines.extend(claim.gaps.iter().map(describe_gap));
    lines.extend((!claim.complete).then(|| UNREADABLE_NOTE.into()));
    lines.push(
        "It does not say what range was asked for, or whether the ends of that are missing.".into(),
    );
    lines
}

async fn fetch_evidence_key(site: &Site) -> Result<String> {
    Ok(Cluster::find(site)?.status().await?.evidence_key)
}

/// Runs `verify`. It checks the manifest's signature, then the file's length and hash, and then
/// that the signing key is `key`, or else the cluster's.
pub async fn verify(
    site: &Site,
    file: &Path,
    manifest: Option<&Path>,
    key: Option<&str>,
) -> Result<()> {
    let path = manifest.map_or_else(|| manifest_path(file), Into::into);
    // An unreadable manifest is a failed verification (status 1), not a usage error.
    let text = text::read(&path).map_err(|why| anyhow!("{why}"))?;
    let (signed, signer) = manifest::verify(&text).with_context(|| path.display().to_string())?;
    let (length, digest, time, lines) = match &signed {
        SignedContent::Statement(body) => (
            body.bytes,
            &body.sha256,
            &body.signed,
            describe_statement(body),
        ),
        SignedContent::V1(body) => (body.bytes, &body.sha256, &body.signed, describe_claim(body)),
    };
    let shown = file.display();
    let (bytes, sha256) = File::open(file)
        .and_then(hash_file)
        .map_err(|error| anyhow!("cannot read {shown}: {error}; check the path"))?;
    ensure!(
        bytes == length && hex::encode(sha256) == *digest,
        "{shown} is not the file that was signed: it has been changed, cut or mixed up with \
         another; get the original"
    );
    let (known, whose) = match key {
        Some(key) => (key.to_owned(), "the one given"),
        None => {
            let fetched = fetch_evidence_key(site).await.map_err(|error| {
                anyhow!(
                    "{shown} matches its manifest, but anyone can make a key such as its \
                     {signer}, and the site could not be asked for its own; give that with \
                     --key, as `stagger status` shows it there ({error:#})"
                )
            });
            (fetched?, "this site's")
        }
    };
    ensure!(
        known.trim().eq_ignore_ascii_case(&signer),
        "the manifest is signed by the key {signer}, which is not {whose}; do not rely on it \
         unless you know that key"
    );
    let mut report = vec![format!(
        "{shown} is unchanged since it was signed, at {time}."
    )];
    report.extend(lines);
    report.push(format!("Key:     {signer}, which is {whose}"));
    for line in report {
        // A manifest's text must not be able to act on a terminal.
        say(line.replace(char::is_control, " "));
    }
    Ok(())
}
