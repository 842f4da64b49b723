//! Upgrades a version 1 catalog, by removing the secrets that it stored unencrypted.

use stagger_model::StreamId;
use stagger_model::types::camera_url::redact_paths;
use tonic::Status;

use super::State;
use crate::audit::{AuditCategory, AuditEvent};
use crate::catalog::MAX_EDITS;
use crate::catalog::records::{self, AuditHour, Cluster, Format, Record, Source, Stream, load};
use crate::vault::SigningKey;

/// Redacts the path in each camera's displayed URL. Returns the cameras that showed a path.
pub fn hide_camera_paths(streams: &mut [Stream]) -> Vec<StreamId> {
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

impl State {
    /// Redacts the paths of camera URLs in the audit log.
    async fn hide_audited_paths(&self) -> Result<(), Status> {
        for &(category, hour) in self
            .audit
            .hours
            .keys()
            .filter(|(category, _)| *category == AuditCategory::Changes)
        {
            let mut edits = Vec::new();
            for event in
                load::<AuditEvent>(&*self.catalog, &AuditHour::id_of(category, hour)).await?
            {
                let detail = redact_paths(&event.detail);
                if detail != event.detail {
                    edits.push(AuditEvent { detail, ..event }.put());
                }
            }
            for some in edits.chunks(MAX_EDITS) {
                self.catalog.commit(some.to_vec()).await?;
            }
        }
        Ok(())
    }

    /// Does the next step of the upgrade, if any is left.
    pub(super) async fn upgrade_catalog(&mut self) -> Result<(), Status> {
        if let SigningKey::Clear { signing_seed } = &self.cluster.signing_key
            && let Some(vault) = &self.vault
        {
            let signing_key = SigningKey::sealed(signing_seed, vault);
            let cluster = Cluster {
                signing_key,
                ..self.cluster.clone()
            };
            // This comes first, since the encrypted key marks the catalog as upgraded.
            self.hide_audited_paths().await?;
            let format = Format {
                version: records::VERSION,
            };
            self.catalog
                .commit(vec![format.put(), cluster.put()])
                .await?;
            self.cluster = cluster;
        }
        // Saving rules from a backup would make them newer than those on the disks.
        if self.is_restored || self.exposed_urls.is_empty() {
            return Ok(());
        }
        let left = self.exposed_urls.len().saturating_sub(MAX_EDITS / 4);
        let cameras = self.exposed_urls[left..]
            .iter()
            .filter_map(|id| self.streams.get(id));
        // A new revision makes the disks and the archive replace their copies of the rules.
        let revised = cameras.map(|camera| Stream {
            revision: camera.revision + 1,
            ..camera.clone()
        });
        self.save_verbatim(revised.collect()).await?;
        self.exposed_urls.truncate(left);
        Ok(())
    }
}
