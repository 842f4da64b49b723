//! Reads records from a store: single kinds of them, and all that a new leader starts with.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use stagger_model::types::access::TokenInfo;
use stagger_model::types::camera_url::redact_paths;
use stagger_model::{ClusterId, StreamId, TokenId};
use stagger_rpc::token::Token;
use stagger_rpc::{random, random_id};

use super::interface::CatalogStore;
use crate::core::plans::layers::inherit_holds;
use crate::core::state::Stored;
use crate::core::txn::{Change, Txn};
use crate::records::takes::{StoredTake, Takes};
use crate::records::vault::{SigningKey, Vault};
use crate::records::{
    self, Archive, CatalogError, CatchUp, Cluster, Epoch, Format, Record, Source, StaleCause,
    StoredToken, Stream, Tombstone, parse,
};

/// Reads every record of one type whose id starts with `within`.
pub async fn load<R: Record>(
    store: &dyn CatalogStore,
    within: &str,
) -> Result<Vec<R>, CatalogError> {
    let entries = store.list(&format!("{}{within}", R::PREFIX)).await?;
    entries
        .iter()
        .map(|(key, value)| parse(key, value))
        .collect()
}

pub async fn load_takes(store: &dyn CatalogStore, stream: StreamId) -> Result<Takes, CatalogError> {
    Takes::parse(
        store
            .list(&format!("{}{stream}", StoredTake::PREFIX))
            .await?,
    )
}

pub async fn load_tombstones(
    store: &dyn CatalogStore,
) -> Result<BTreeSet<Tombstone>, CatalogError> {
    let entries = store.list(Tombstone::PREFIX).await?;
    Ok(entries
        .iter()
        .filter_map(|(key, _)| Tombstone::from_key(key))
        .collect())
}

/// Marks a catalog that is not loaded yet as having to catch up with the disks. An earlier cause
/// that is not in the audit log yet stays.
pub async fn mark_stale(store: &dyn CatalogStore, cause: StaleCause) -> Result<(), CatalogError> {
    match load::<CatchUp>(store, "").await?.pop() {
        Some(CatchUp { unlogged: Some(_) }) => Ok(()),
        _ => {
            store
                .commit(vec![
                    CatchUp {
                        unlogged: Some(cause),
                    }
                    .put(),
                ])
                .await
        }
    }
}

/// A catalog as a new leader finds it.
pub struct Loaded {
    pub stored: Stored,
    /// The key to the secrets of a cluster that has only just been created.
    pub vault: Option<Vault>,
    /// Why the catalog must catch up with the disks, if the audit log does not say so yet.
    pub unlogged: Option<StaleCause>,
    /// The cameras whose stored rules still show their URLs' paths, as in version 1 of the catalog.
    pub exposed_urls: Vec<StreamId>,
}

/// Loads the catalog. If it is empty, creates a cluster with the token that `admin` supplies.
pub async fn load_catalog(
    store: &dyn CatalogStore,
    admin: impl FnOnce() -> io::Result<Token>,
) -> Result<Loaded, CatalogError> {
    if !store.list(records::MOVING).await?.is_empty() {
        return Err(CatalogError(
            "the catalog is half moved; run `stagger catalog move` again".into(),
        ));
    }
    if load::<Format>(store, "")
        .await?
        .iter()
        .any(|format| format.version > records::VERSION)
    {
        return Err(CatalogError(
            "the catalog is from a newer Stagger; upgrade this one".into(),
        ));
    }
    let (cluster, vault) = match load::<Cluster>(store, "").await?.pop() {
        Some(cluster) => (cluster, None),
        None => {
            let token = admin().map_err(|error| CatalogError(error.to_string()))?;
            let vault = Vault::new();
            (create_cluster(store, &token, &vault).await?, Some(vault))
        }
    };
    let mut streams = load::<Stream>(store, "").await?;
    inherit_holds(&mut streams);
    let exposed_urls = hide_camera_paths(&mut streams);

    let mut records = Txn::default();
    records.extend(load(store, "").await?.into_iter().map(Change::Token));
    records.extend(load(store, "").await?.into_iter().map(Change::Node));
    records.extend(load(store, "").await?.into_iter().map(Change::Disk));
    records.extend(load(store, "").await?.into_iter().map(Change::Ring));
    records.extend(load(store, "").await?.into_iter().map(Change::Substitution));
    records.extend(load(store, "").await?.into_iter().map(Change::Erasure));
    records.extend(
        load(store, "")
            .await?
            .into_iter()
            .map(|Epoch { epoch }| Change::Epoch(epoch)),
    );
    records.extend(
        load(store, "")
            .await?
            .into_iter()
            .map(|Archive { id }| Change::Archive(Some(id))),
    );
    records.extend(
        load_tombstones(store)
            .await?
            .into_iter()
            .map(Change::Tombstone),
    );
    records.extend(streams.into_iter().map(Arc::new).map(Change::Stream));
    records.push(Change::FromBackup(
        !store.list(records::RESTORED).await?.is_empty(),
    ));
    let catch_up = load::<CatchUp>(store, "").await?.pop();
    let stored = Stored {
        cluster,
        is_new: vault.is_some(),
        records,
        clock: load(store, "").await?.pop(),
        deletions: load(store, "").await?,
        audit_hours: load(store, "").await?,
        spooled: Vec::new(),
        must_catch_up: catch_up.is_some(),
    };
    let unlogged = catch_up.and_then(|record| record.unlogged);
    Ok(Loaded {
        stored,
        vault,
        unlogged,
        exposed_urls,
    })
}

async fn create_cluster(
    store: &dyn CatalogStore,
    admin: &Token,
    vault: &Vault,
) -> Result<Cluster, CatalogError> {
    let founder = StoredToken::new(TokenInfo::initial_admin(TokenId(random_id())), admin, vault);
    let cluster = Cluster {
        id: ClusterId(random_id()),
        signing_key: SigningKey::sealed(&random(), vault),
        trust_version: random_id(),
        adopted: Vec::new(),
        recovery_digest: None,
    };
    let format = Format {
        version: records::VERSION,
    };
    store
        .commit(vec![format.put(), cluster.put(), founder.put()])
        .await?;
    Ok(cluster)
}

/// Redacts the path in each camera's displayed URL. Returns the cameras that showed a path.
fn hide_camera_paths(streams: &mut [Stream]) -> Vec<StreamId> {
    let mut exposed = Vec::new();
    for stream in streams {
        if let Source::Camera { shown_url, .. } = &mut stream.source {
            let hidden = redact_paths(shown_url);
            if std::mem::replace(shown_url, hidden.clone()) != hidden {
                exposed.push(stream.id);
            }
        }
    }
    exposed
}
