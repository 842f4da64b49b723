//! Where a scheduler's catalog is: in a file under its data directory, or in etcd.

use std::path::{Path, PathBuf};

use anyhow::Result;
use stagger_rpc::tls::TlsFiles;
use stagger_scheduler::store::{CatalogError, CatalogStore, Embedded};
use stagger_scheduler::{AdminTokenSource, Options, RecoveryOptions, Scheduler};

use crate::cli::Usage;
use crate::cli::args::{EtcdTls, Site};
use crate::site::tls_files;

/// The file of the embedded catalog.
pub fn embedded(data: &Path) -> PathBuf {
    data.join("catalog.redb")
}

/// The name that the embedded catalog's file has once its entries have been moved to etcd.
pub fn moved(data: &Path) -> PathBuf {
    data.join("catalog.moved")
}

/// The TLS files for reaching etcd. Those that are not given are the node's own.
pub fn etcd_files(
    site: &Site,
    EtcdTls {
        etcd_ca,
        etcd_cert,
        etcd_key,
    }: &EtcdTls,
) -> TlsFiles {
    let own = tls_files(site);
    TlsFiles {
        authority: etcd_ca.clone().or(own.authority),
        certificate: etcd_cert.clone().or(own.certificate),
        key: etcd_key.clone().or(own.key),
    }
}

#[cfg(feature = "etcd")]
pub mod etcd {
    use stagger_scheduler::store::Etcd;

    use super::*;

    async fn connect(urls: &str, tls: &TlsFiles) -> Result<Etcd> {
        Ok(Etcd::connect(urls, tls).await.map_err(|why| Usage(why.0))?)
    }

    pub async fn start(
        urls: &str,
        tls: &TlsFiles,
        options: Options,
        admin: AdminTokenSource,
        recovery: RecoveryOptions,
    ) -> Result<Scheduler> {
        Ok(Scheduler::on_etcd(
            connect(urls, tls).await?,
            options,
            admin,
            recovery,
        ))
    }

    pub async fn while_stopped<T>(
        urls: &str,
        tls: &TlsFiles,
        work: impl AsyncFnOnce(&dyn CatalogStore) -> Result<T, CatalogError>,
    ) -> Result<T> {
        Ok(stagger_scheduler::while_stopped(&connect(urls, tls).await?, work).await?)
    }

    pub async fn fill(from: &Embedded, urls: &str, tls: &TlsFiles) -> Result<usize> {
        Ok(stagger_scheduler::move_catalog(from, &connect(urls, tls).await?).await?)
    }
}

#[cfg(not(feature = "etcd"))]
pub mod etcd {
    use super::*;

    fn left_out() -> anyhow::Error {
        let how = "`apt-get install protobuf-compiler libprotobuf-dev`, then install it again \
                   with `--features etcd`";
        Usage(format!(
            "this stagger was built without etcd; to get it, run {how}"
        ))
        .into()
    }

    pub async fn start(
        _: &str,
        _: &TlsFiles,
        _: Options,
        _: AdminTokenSource,
        _: RecoveryOptions,
    ) -> Result<Scheduler> {
        Err(left_out())
    }

    pub async fn while_stopped<T>(
        _: &str,
        _: &TlsFiles,
        _: impl AsyncFnOnce(&dyn CatalogStore) -> Result<T, CatalogError>,
    ) -> Result<T> {
        Err(left_out())
    }

    pub async fn fill(_: &Embedded, _: &str, _: &TlsFiles) -> Result<usize> {
        Err(left_out())
    }
}
