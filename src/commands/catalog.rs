//! Where a scheduler's catalog is, and moving it to etcd.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use stagger_proto::auth::{Keyring, Token};
use stagger_proto::state_file;
use stagger_scheduler::catalog::Embedded;
use stagger_scheduler::{Admin, Options, Scheduler};

use super::site::{find_token, token_file};
use crate::input::args::{Scheduling, Site};

fn embedded(data: &Path) -> PathBuf {
    data.join("catalog.redb")
}

fn moved(data: &Path) -> PathBuf {
    data.join("catalog.moved")
}

/// Either mistake with `--etcd` would found a new cluster, to which no disk belongs.
pub async fn start_scheduler(
    site: &Site,
    data: &Path,
    url: String,
    asked: &Scheduling,
    keyring: &Keyring,
) -> Result<Scheduler> {
    let options = Options { url, policy: asked.admission, rebuild_after: asked.rebuild_after };
    let (given, file) = (find_token(site)?, token_file(data));
    let admin: Admin = Box::new(move || given.clone().map_or_else(|| new_token(&file), Ok));
    let shown = data.display();
    let Some(urls) = &asked.etcd else {
        ensure!(
            embedded(data).exists() || !moved(data).exists(),
            "the catalog of {shown} has been moved to etcd; give --etcd"
        );
        return Ok(
            Scheduler::embedded(Embedded::open(&embedded(data))?, options, keyring, admin).await?
        );
    };
    ensure!(
        !embedded(data).exists(),
        "{shown} has a catalog of its own; first run `stagger catalog move --etcd URL`"
    );
    etcd::start(urls, options, keyring, admin).await
}

fn new_token(file: &Path) -> std::io::Result<Token> {
    let token = Token::generate();
    state_file::replace(file, format!("{}\n", token.reveal()).as_bytes())?;
    Ok(token)
}

pub use self::etcd::move_catalog;

#[cfg(feature = "etcd")]
mod etcd {
    use stagger_scheduler::catalog::Etcd;

    use super::*;
    use crate::commands::node::claim;
    use crate::commands::site::data_directory;
    use crate::input::Usage;
    use crate::output::{quoted, say};

    async fn connect(urls: &str) -> Result<Etcd> {
        Ok(Etcd::connect(urls).await.map_err(|why| Usage(why.0))?)
    }

    pub async fn start(
        urls: &str,
        options: Options,
        keyring: &Keyring,
        admin: Admin,
    ) -> Result<Scheduler> {
        Ok(Scheduler::on_etcd(connect(urls).await?, options, keyring, admin))
    }

    pub async fn move_catalog(site: &Site, urls: &str) -> Result<()> {
        let data = data_directory(site)?;
        ensure!(
            embedded(&data).exists(),
            "{} has no catalog; give the scheduler's --data",
            data.display()
        );
        let _lock = claim(&data)?;
        let entries = stagger_scheduler::move_catalog(
            &Embedded::open(&embedded(&data))?,
            &connect(urls).await?,
        )
        .await?;
        std::fs::rename(embedded(&data), moved(&data))?;
        state_file::sync_parent(&moved(&data))?;
        say(format_args!(
            "Moved the catalog's {entries} entries. Start every scheduler with --etcd {}",
            quoted(urls)
        ));
        Ok(())
    }
}

#[cfg(not(feature = "etcd"))]
mod etcd {
    use super::*;

    fn left_out() -> anyhow::Error {
        let how = "`apt-get install protobuf-compiler libprotobuf-dev`, then `cargo install --locked --path . --features etcd`";
        crate::input::Usage(format!("this stagger was built without etcd; to get it, run {how}"))
            .into()
    }

    pub async fn start(_: &str, _: Options, _: &Keyring, _: Admin) -> Result<Scheduler> {
        Err(left_out())
    }

    pub async fn move_catalog(_: &Site, _: &str) -> Result<()> {
        Err(left_out())
    }
}
