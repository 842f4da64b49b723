//! Signed manifests: `export --manifest` and `verify`.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use indicatif::ProgressBar;
use stagger_model::footage::export::Contents;
use stagger_node::manifest;
use stagger_node::manifest::{Claim, Gap, Signed, Source, SourceKind, Statement, measure};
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

const MESSAGE_BYTES: u64 = 256 << 10;
const BROKEN_OFF: &str = "the gateway has broken the export off; try again";

pub fn manifest_of(file: &Path) -> PathBuf {
    file.with_added_extension("manifest.json")
}

/// An export that a gateway makes, and has signed.
pub struct SignedExport {
    requests: mpsc::Sender<v1::ExportRequest>,
    replies: Streaming<v1::ExportReply>,
}

fn wire(position: Position) -> export_request::Position {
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
            from: options.from.map(wire),
            to: options.to.map(wire),
            format: options.format.extension().into(),
            omits_sound: options.omits_sound,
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
        reply.and_then(|reply| reply.item).context(BROKEN_OFF)
    }

    /// Writes the export's next file, and returns what that holds, and its manifest.
    pub async fn write(&mut self, file: &File, bar: &ProgressBar) -> Result<(Contents, String)> {
        let contents = loop {
            match self.receive().await? {
                Reply::Write(write) => {
                    file.write_all_at(&write.data, write.offset)
                        .context("cannot write the file, so check the free space there")?;
                    bar.set_position((write.progress * PROGRESS_STEPS as f64) as u64);
                }
                Reply::Ended(contents) => break serde_json::from_str(&contents)?,
                Reply::Manifest(_) => bail!(BROKEN_OFF),
            }
        };
        let length = file.metadata()?.len();
        for offset in (0..length).step_by(MESSAGE_BYTES as usize) {
            let mut data = vec![0; MESSAGE_BYTES.min(length - offset) as usize];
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
            _ => bail!(BROKEN_OFF),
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

const UNREADABLE: &str = "Some footage of that time could not be read, and is not in the file.";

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
    lines.extend(statement.unreadable.then(|| UNREADABLE.into()));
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

fn describe_claim(claim: &Claim) -> Vec<String> {
    let mut lines = vec![
        "This manifest is of version 1. The site signed what the exporter said of the file, and checked none of it:".into(),
        format!("Camera:  {}, of cluster {}", claim.camera, claim.cluster),
        format!("Footage: {} to {}", claim.from, claim.to),
    ];
    lines.extend(claim.gaps.iter().map(describe_gap));
    lines.extend((!claim.complete).then(|| UNREADABLE.into()));
    lines.push(
        "It does not say what range was asked for, or whether the ends of that are missing.".into(),
    );
    lines
}

async fn ask_for_key(site: &Site) -> Result<String> {
    Ok(Cluster::find(site)?.status().await?.evidence_key)
}

pub async fn verify(
    site: &Site,
    file: &Path,
    manifest: Option<&Path>,
    key: Option<&str>,
) -> Result<()> {
    let path = manifest.map_or_else(|| manifest_of(file), Into::into);
    let text = text::read(&path).map_err(|why| anyhow!("{why}"))?;
    let (signed, signer) = manifest::verify(&text).with_context(|| path.display().to_string())?;
    let (length, digest, time, lines) = match &signed {
        Signed::Statement(said) => (
            said.bytes,
            &said.sha256,
            &said.signed,
            describe_statement(said),
        ),
        Signed::Claim(said) => (said.bytes, &said.sha256, &said.signed, describe_claim(said)),
    };
    let shown = file.display();
    let (bytes, sha256) = File::open(file)
        .and_then(measure)
        .map_err(|error| anyhow!("cannot read {shown}: {error}; check the path"))?;
    ensure!(
        bytes == length && hex::encode(sha256) == *digest,
        "{shown} is not the file that was signed: it has been changed, cut or mixed up with another; get the original"
    );
    let (known, whose) = match key {
        Some(key) => (key.to_owned(), "the one given"),
        None => {
            let args = ask_for_key(site).await.map_err(|error| anyhow!(
                "{shown} matches its manifest, but anyone can make a key such as its {signer}, and the site could not be asked for its own; give that with --key, as `stagger status` shows it there ({error:#})"
            ));
            (args?, "this site's")
        }
    };
    ensure!(
        known.trim().eq_ignore_ascii_case(&signer),
        "the manifest is signed by the key {signer}, which is not {whose}; do not rely on it unless you know that key"
    );
    let first = format!("{shown} is unchanged since it was signed, at {time}.");
    for line in [first]
        .into_iter()
        .chain(lines)
        .chain([format!("Key:     {signer}, which is {whose}")])
    {
        // A manifest's text must not be able to act on a terminal.
        say(line.replace(char::is_control, " "));
    }
    Ok(())
}
