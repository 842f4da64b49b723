//! `export`. Files get their final names only once all are complete, so that an unfinished export
//! is never mistaken for a whole one.

use std::fs::{File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use indicatif::ProgressBar;
use stagger_media::container::Format;
use stagger_model::footage::export::ExportContents;
use stagger_model::types::units::{format_duration, format_size};
use stagger_presentation_client::{Export, ExportOptions};
use tempfile::NamedTempFile;

use super::describe::unreadable;
use super::evidence::{SignedExport, manifest_path};
use crate::cli::output::{PROGRESS_STEPS, describe_absence, progress_bar, say, warn};
use crate::cli::{Usage, args, signals};
use crate::site::Cluster;

/// A complete file under a temporary name. Dropping it deletes the file.
struct Draft {
    file: NamedTempFile,
    contents: ExportContents,
    /// The signed manifest, if one was asked for.
    manifest: Option<String>,
}

/// What produces the files: this process, or a gateway. The site signs only what a gateway has
/// produced.
enum Exporter {
    Local(Box<Export>),
    Gateway(Box<SignedExport>),
}

impl Exporter {
    /// Writes the export's next file into `file`.
    async fn write(&mut self, file: NamedTempFile, bar: &ProgressBar) -> Result<Draft> {
        match self {
            Self::Local(export) => {
                let mut writing = export.begin_file(file.reopen()?)?;
                while writing.advance().await? {
                    bar.set_position((writing.progress() * PROGRESS_STEPS as f64) as u64);
                }
                Ok(Draft {
                    contents: writing.finish()?,
                    file,
                    manifest: None,
                })
            }
            Self::Gateway(export) => {
                let (contents, manifest) = export.write(file.as_file(), bar).await?;
                Ok(Draft {
                    contents,
                    file,
                    manifest: Some(manifest),
                })
            }
        }
    }
}

fn cannot_write(path: &Path, error: io::Error) -> anyhow::Error {
    anyhow!(
        "cannot write {}: {error}; check its directory and the free space there",
        path.display()
    )
}

/// Fails if `path` exists, unless `force` allows replacing it.
fn check_can_create(path: &Path, force: bool) -> Result<()> {
    if path.exists() && !force {
        bail!(
            "{} exists; choose another name, or replace it with --force",
            path.display()
        );
    }
    Ok(())
}

/// Creates a hidden file in the directory of `output`, from where it can be renamed atomically.
fn create_temporary(output: &Path) -> Result<NamedTempFile> {
    let absolute = std::path::absolute(output)?;
    let directory = absolute.parent().context("there is no such directory")?;
    directory
        .read_dir()
        .map_err(|error| cannot_write(output, error))?;
    let mut builder = tempfile::Builder::new();
    builder
        .prefix(".export-")
        .suffix(".partial")
        .permissions(Permissions::from_mode(0o666));
    builder
        .tempfile_in(directory)
        .map_err(|error| cannot_write(output, error))
}

/// The path of an exported file: `output`, with `.partN` added if the export was split, and
/// `.partial` if the file lacks footage that exists.
fn final_path(output: &Path, contents: &ExportContents) -> PathBuf {
    let part = if contents.is_split() {
        format!("part{}.", contents.part)
    } else {
        String::new()
    };
    let partial = if contents.is_partial { "partial." } else { "" };
    let extension = output.extension().unwrap_or_default().display();
    output.with_extension(format!("{part}{partial}{extension}"))
}

/// Writes all files of the export. A change of codec starts a new file.
async fn write_drafts(
    cluster: &Cluster,
    args: &args::Export,
    format: Format,
    is_signed: bool,
) -> Result<Vec<Draft>> {
    let mut file = create_temporary(&args.output)?;
    let options = ExportOptions {
        from: args.range.from,
        to: args.range.to,
        format,
        omits_audio: args.no_sound,
    };
    let name = args.name.as_str();
    let mut exporter = if is_signed {
        Exporter::Gateway(SignedExport::start(cluster, name, options).await?.into())
    } else {
        Exporter::Local(Export::start(&cluster.client, name, options).await?.into())
    };
    let bar = progress_bar("exporting", PROGRESS_STEPS);
    let mut drafts = Vec::new();
    loop {
        let draft = exporter.write(file, &bar).await?;
        draft
            .file
            .as_file()
            .sync_all()
            .map_err(|error| cannot_write(&args.output, error))?;
        let is_last = draft.contents.change.is_none();
        drafts.push(draft);
        if is_last {
            return Ok(drafts);
        }
        file = create_temporary(&args.output)?;
    }
}

/// Writes a draft's manifest, gives the draft its final name, and reports it.
fn publish(draft: Draft, args: &args::Export) -> Result<()> {
    let Draft {
        file,
        contents,
        manifest,
    } = draft;
    let path = final_path(&args.output, &contents);
    if let Some(manifest) = manifest {
        let path = manifest_path(&path);
        let written = File::create(&path).and_then(|mut file| {
            file.write_all(manifest.as_bytes())
                .and_then(|()| file.sync_all())
        });
        written.map_err(|error| cannot_write(&path, error))?;
    }
    let file = if args.force {
        file.persist(&path)
    } else {
        file.persist_noclobber(&path)
    };
    let bytes = file
        .map_err(|failure| cannot_write(&path, failure.error))?
        .metadata()?
        .len();
    for absence in &contents.absences {
        warn(describe_absence(absence));
    }
    for warning in &contents.warnings {
        warn(warning);
    }
    say(format_args!(
        "Exported {} of \"{}\" to {}, {}.",
        format_duration(contents.length),
        args.name,
        path.display(),
        format_size(bytes)
    ));
    Ok(())
}

/// Runs `export`. If footage was unreadable or the export was split, it keeps the files but still
/// fails, so that scripts notice.
pub async fn export(cluster: &Cluster, args: args::Export, is_signed: bool) -> Result<()> {
    let output = &args.output;
    let format = Format::from_extension(&output.extension().unwrap_or_default().to_string_lossy());
    let format = format.ok_or_else(|| {
        Usage(format!(
            "{} must end in .mp4, .mkv or .ts",
            output.display()
        ))
    })?;
    check_can_create(output, args.force)?;
    let stop = signals::stop_requested()?;
    let drafts = stop
        .run_until_cancelled(write_drafts(cluster, &args, format, is_signed))
        .await;
    let drafts = drafts.context("interrupted, so nothing was exported")??;
    for draft in &drafts {
        let path = final_path(output, &draft.contents);
        check_can_create(&path, args.force)?;
        check_can_create(&manifest_path(&path), args.force || !is_signed)?;
    }

    let is_partial = drafts.iter().any(|draft| draft.contents.is_partial);
    let change = drafts[0].contents.change.clone();
    let count = drafts.len();
    for draft in drafts {
        publish(draft, &args)?;
    }
    if is_partial {
        bail!("{}", unreadable("exported"));
    }
    if let Some(change) = change {
        bail!(
            "the codec changes, to {change}, and players show only the first of a file; so there \
             is no {}, and the export is in those {count} files",
            output.display()
        );
    }
    Ok(())
}
