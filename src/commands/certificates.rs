//! `tls issue`.

use std::net::IpAddr;
use std::os::unix::fs::{MetadataExt, lchown};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use stagger_node::authority::{AUTHORITY, Authority};

use crate::cli::Usage;
use crate::cli::args::Site;
use crate::cli::output::{local_time, note, quoted, say};
use crate::node::host_name;
use crate::site::{data_directory, tls_directory};

fn check_host(host: &str) -> Result<(), Usage> {
    let is_name = host.split('.').all(|label| {
        !label.is_empty()
            && label
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    });
    (is_name || host.parse::<IpAddr>().is_ok())
        .then_some(())
        .ok_or_else(|| {
            Usage(format!(
                "{host:?} is not a host; give a name or an address, with no scheme or port"
            ))
        })
}

pub fn issue(
    site: &Site,
    mut hosts: Vec<String>,
    out: Option<PathBuf>,
    authority: Option<PathBuf>,
    lasts: Duration,
) -> Result<()> {
    hosts.iter().try_for_each(|host| check_host(host))?;
    let (data, is_own) = (data_directory(site)?, out.is_none());
    let (out, authority) = (
        out.unwrap_or(tls_directory(&data)),
        authority.unwrap_or(data.join("authority")),
    );
    let more = is_own
        .then(host_name)
        .into_iter()
        .chain(["localhost", "127.0.0.1", "::1"].map(Into::into));
    hosts.extend(
        more.filter(|host| !hosts.contains(host))
            .collect::<Vec<_>>(),
    );
    let [shown_out, shown_authority] =
        [&out, &authority].map(|path| quoted(&path.to_string_lossy()));
    let known = |directory: &Path| std::fs::read(directory.join(AUTHORITY)).ok();
    ensure!(
        known(&out).is_none() || known(&out) == known(&authority),
        "{shown_out} is from another authority than {shown_authority}; issue it where that one is kept, or remove it first"
    );
    if !Authority::is_in(&authority) {
        ensure!(
            known(&tls_directory(&data)).is_none() || authority != data.join("authority"),
            "this node's certificate is from an authority that is kept elsewhere; issue there, or give its directory with --authority"
        );
        Authority::create(&authority, &[hosts.clone(), vec![host_name()]].concat())
            .with_context(|| format!("cannot make an authority in {shown_authority}"))?;
        say(format_args!(
            "Made a new authority in {shown_authority}. Back it up: it is needed to add a node or renew a certificate."
        ));
    }
    let issuer = Authority::open(&authority)
        .with_context(|| format!("cannot use the authority in {shown_authority}"))?;
    issuer
        .issue(&hosts, lasts, &out)
        .with_context(|| format!("cannot write to {shown_out}"))?;
    say(format_args!(
        "Wrote a certificate to {shown_out}, good until {} for {}.",
        local_time(stagger_rpc::now() + lasts),
        hosts.join(", ")
    ));
    for host in hosts.iter().filter(|host| !issuer.covers(host)) {
        note(format_args!(
            "warning: nodes and commands accept it for {host}, but browsers do not, as the authority was made for other names; open the console by one of those"
        ));
    }
    hand_over(&out)
        .with_context(|| format!("cannot give {shown_out} to the owner of its directory"))?;
    if is_own {
        say(format_args!(
            "This node uses it from its next start, or at once if it had one. Give clients and browsers {}.",
            out.join(AUTHORITY).display()
        ));
    } else {
        say("Copy that directory to the node, as tls under its --data.");
    }
    Ok(())
}

/// Root often issues for a service that runs as another user.
fn hand_over(directory: &Path) -> std::io::Result<()> {
    let owner = directory.join("..").metadata()?;
    let files = std::fs::read_dir(directory)?
        .map(|file| Ok(file?.path()))
        .collect::<std::io::Result<Vec<_>>>()?;
    let mut all = files
        .iter()
        .map(PathBuf::as_path)
        .chain([directory])
        .filter(|_| rustix::process::geteuid().is_root() && owner.uid() != 0);
    all.try_for_each(|path| lchown(path, Some(owner.uid()), Some(owner.gid())))
}
