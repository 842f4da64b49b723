//! `tls issue`.

use std::net::IpAddr;
use std::os::unix::fs::{MetadataExt, lchown};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use stagger_node::authority::{AUTHORITY_FILE, Authority};

use crate::cli::Usage;
use crate::cli::args::Site;
use crate::cli::output::{local_time, quoted, say, warn};
use crate::node::host_name;
use crate::site::{data_directory, tls_directory};

/// Checks that `host` is a DNS name or an IP address.
fn check_host(host: &str) -> Result<(), Usage> {
    let is_name = host.split('.').all(|label| {
        !label.is_empty()
            && label
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    });
    if is_name || host.parse::<IpAddr>().is_ok() {
        return Ok(());
    }
    Err(Usage(format!(
        "{host:?} is not a host; give a name or an address, with no scheme or port"
    )))
}

/// Runs `tls issue`. It creates the authority if there is none, but never mixes two authorities in
/// one directory.
pub fn issue(
    site: &Site,
    mut hosts: Vec<String>,
    out: Option<PathBuf>,
    authority: Option<PathBuf>,
    lasts: Duration,
) -> Result<()> {
    for host in &hosts {
        check_host(host)?;
    }
    let data = data_directory(site)?;
    let is_for_this_node = out.is_none();
    let out = out.unwrap_or(tls_directory(&data));
    let authority = authority.unwrap_or(data.join("authority"));
    let mut implied_hosts = Vec::from_iter(is_for_this_node.then(host_name));
    implied_hosts.extend(["localhost", "127.0.0.1", "::1"].map(String::from));
    implied_hosts.retain(|host| !hosts.contains(host));
    hosts.extend(implied_hosts);

    let shown_out = quoted(&out.to_string_lossy());
    let shown_authority = quoted(&authority.to_string_lossy());
    let authority_in = |directory: &Path| std::fs::read(directory.join(AUTHORITY_FILE)).ok();
    ensure!(
        authority_in(&out).is_none() || authority_in(&out) == authority_in(&authority),
        "{shown_out} is from another authority than {shown_authority}; issue it where that one \
         is kept, or remove it first"
    );
    if !Authority::exists_in(&authority) {
        ensure!(
            authority_in(&tls_directory(&data)).is_none() || authority != data.join("authority"),
            "this node's certificate is from an authority that is kept elsewhere; issue there, \
             or give its directory with --authority"
        );
        Authority::create(&authority, &[hosts.clone(), vec![host_name()]].concat())
            .with_context(|| format!("cannot make an authority in {shown_authority}"))?;
        say(format_args!(
            "Made a new authority in {shown_authority}. Back it up: it is needed to add a node \
             or renew a certificate."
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
        warn(format_args!(
            "nodes and commands accept it for {host}, but browsers do not, as the authority was \
             made for other names; open the console by one of those"
        ));
    }
    chown_like_parent(&out)
        .with_context(|| format!("cannot give {shown_out} to the owner of its directory"))?;
    if is_for_this_node {
        say(format_args!(
            "This node uses it from its next start, or at once if it had one. Give clients and \
             browsers {}.",
            out.join(AUTHORITY_FILE).display()
        ));
    } else {
        say("Copy that directory to the node, as tls under its --data.");
    }
    Ok(())
}

/// When root issues for a service that runs as another user, gives `directory` and its files to the
/// owner of its parent, so that the service can read them.
fn chown_like_parent(directory: &Path) -> std::io::Result<()> {
    let owner = directory.join("..").metadata()?;
    let mut paths = Vec::new();
    for file in std::fs::read_dir(directory)? {
        paths.push(file?.path());
    }
    paths.push(directory.into());
    if rustix::process::geteuid().is_root() && owner.uid() != 0 {
        for path in paths {
            lchown(path, Some(owner.uid()), Some(owner.gid()))?;
        }
    }
    Ok(())
}
