//! Recovers access when every admin token is lost. Anyone who can write the catalog may do so.

use stagger_model::TokenId;
use stagger_model::types::access::{Right, TokenInfo};
use stagger_rpc::token::Token;
use stagger_rpc::{now, random, random_id};

use crate::records::audit::{Action, AuditCategory, AuditEvent, hour_of};
use crate::records::vault::{SigningKey, Vault};
use crate::records::{AuditHour, Cluster, Record, Source, StoredToken, Stream, Tombstone};
use crate::store::loading::load;
use crate::store::{CatalogError, CatalogStore};

/// The result of [`recover_admin`].
pub struct RecoveredAdmin {
    /// The name of the new admin token.
    pub name: String,
    /// The new admin token. The catalog stores only its digest.
    pub token: Token,
    /// Names of the admin and node tokens that were revoked.
    pub revoked: Vec<String>,
    /// Names of the cameras whose URLs must be entered again.
    pub cameras: Vec<String>,
    /// Fingerprint of the previous manifest signing key, if that key had to be replaced.
    pub former_evidence_key: Option<String>,
}

/// Adds an admin token to a catalog that no scheduler is using.
///
/// Only an admin or node token can decrypt the camera passwords and the signing key. If `known` is
/// such a token, nothing else changes. Otherwise `force` is required: the passwords and the key are
/// abandoned, and all admin and node tokens are revoked, since they cannot open the new vault.
pub async fn recover_admin(
    catalog: &dyn CatalogStore,
    known: Option<&Token>,
    force: bool,
) -> Result<RecoveredAdmin, CatalogError> {
    let cluster = load::<Cluster>(catalog, "")
        .await?
        .pop()
        .ok_or(CatalogError(
        "the catalog is empty; check --data and --etcd, or start the scheduler once so that it \
         comes back from the disks"
            .into(),
    ))?;
    let mut tokens = load::<StoredToken>(catalog, "").await?;
    let unlock = |known: &Token| {
        let stored = tokens
            .iter()
            .find(|stored| stored.digest == known.digest())?;
        Vault::unlock(stored.vault.as_ref()?, known)
    };
    let vault = known.and_then(unlock);

    let mut edits = Vec::new();
    let mut revoked = Vec::new();
    let mut cameras = Vec::new();
    if vault.is_none() {
        for stream in load::<Stream>(catalog, "").await? {
            if matches!(stream.source, Source::Camera { .. }) {
                cameras.push(stream.name.to_string());
            }
        }
        for lost in tokens.extract_if(.., |stored| stored.holder.role.has(Right::Join)) {
            edits.push(StoredToken::delete(lost.holder.id));
            edits.push(Tombstone::RevokedToken(lost.holder.id).put());
            revoked.push(lost.holder.name);
        }
        if !force {
            return Err(CatalogError(format!(
                "only an admin's or a node's token opens the cameras' passwords; set STAGGER_TOKEN \
                 to the one that a node runs with. If there is none, --force revokes all {} of \
                 them, the site gets a new evidence key, and {} cameras need their URLs again",
                revoked.len(),
                cameras.len()
            )));
        }
    }

    let mut holder = TokenInfo::initial_admin(TokenId(random_id()));
    let first_choice = holder.name.clone();
    for number in 2.. {
        if tokens
            .iter()
            .all(|stored| stored.holder.name != holder.name)
        {
            break;
        }
        holder.name = format!("{first_choice}-{number}");
    }
    let name = holder.name.clone();
    let token = Token::generate();
    let has_lost_key = cluster.signing_key.open(vault.as_ref()).is_none();
    let vault = vault.unwrap_or_else(Vault::new);
    let former_evidence_key = has_lost_key.then(|| cluster.signing_key.evidence_key());
    let signing_key = if has_lost_key {
        SigningKey::sealed(&random(), &vault)
    } else {
        cluster.signing_key
    };
    edits.push(StoredToken::new(holder, &token, &vault).put());
    edits.push(
        Cluster {
            trust_version: random_id(),
            signing_key,
            ..cluster
        }
        .put(),
    );

    let detail = format!(
        "token \"{name}\": admin, in place of {} revoked",
        revoked.len()
    );
    let event = AuditEvent::new(now(), "(token recover)".into(), Action::Granted, detail);
    let hour = hour_of(event.time);
    let counted = load::<AuditHour>(catalog, &AuditHour::id_of(AuditCategory::Changes, hour))
        .await?
        .pop();
    let mut counted = counted.unwrap_or(AuditHour {
        category: AuditCategory::Changes,
        hour,
        entries: 0,
        written: None,
    });
    counted.entries += 1;
    edits.extend([event.put(), counted.put()]);
    catalog.commit(edits).await?;
    Ok(RecoveredAdmin {
        name,
        token,
        revoked,
        cameras,
        former_evidence_key,
    })
}
