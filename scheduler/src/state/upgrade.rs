//! Takes the secrets that version 1 of the catalog had in the clear out of it.

use stagger_model::StreamId;
use stagger_model::types::camera_url::hide_paths;
use tonic::Status;

use super::State;
use crate::audit::{Book, Deed};
use crate::catalog::MOST_EDITS;
use crate::catalog::records::{self, AuditHour, Cluster, Format, Record, Source, Stream, load};
use crate::vault::SigningKey;

/// Hides the path of each camera's URL, and returns the cameras that showed one.
pub fn hide_camera_paths(streams: &mut [Stream]) -> Vec<StreamId> {
    let mut exposed = Vec::new();
    for stream in streams {
        if let Source::Camera { shown_url, .. } = &mut stream.source {
            let hidden = hide_paths(shown_url);
            if std::mem::replace(shown_url, hidden.clone()) != hidden {
                exposed.push(stream.id);
            }
        }
    }
    exposed
}

impl State {
    async fn hide_audited_paths(&self) -> Result<(), Status> {
        for &(book, hour) in self
            .audit
            .hours
            .keys()
            .filter(|(book, _)| *book == Book::Changes)
        {
            let mut edits = Vec::new();
            for deed in load::<Deed>(&*self.catalog, &AuditHour::id_of(book, hour)).await? {
                let detail = hide_paths(&deed.detail);
                if detail != deed.detail {
                    edits.push(Deed { detail, ..deed }.put());
                }
            }
            for some in edits.chunks(MOST_EDITS) {
                self.catalog.commit(some.to_vec()).await?;
            }
        }
        Ok(())
    }

    /// Does the next step of that, if any is left.
    pub(super) async fn upgrade_catalog(&mut self) -> Result<(), Status> {
        if let SigningKey::Clear { signing_seed } = &self.cluster.signing_key
            && let Some(vault) = &self.vault
        {
            let signing_key = SigningKey::sealed(signing_seed, vault);
            let cluster = Cluster {
                signing_key,
                ..self.cluster.clone()
            };
            // First, as the sealed key marks the catalog as converted.
            self.hide_audited_paths().await?;
            self.catalog
                .commit(vec![
                    Format {
                        version: records::VERSION,
                    }
                    .put(),
                    cluster.put(),
                ])
                .await?;
            self.cluster = cluster;
        }
        // Saving rules from a backup would make them newer than those on the disks.
        if self.is_restored || self.exposed_urls.is_empty() {
            return Ok(());
        }
        let left = self.exposed_urls.len().saturating_sub(MOST_EDITS / 4);
        let cameras = self.exposed_urls[left..]
            .iter()
            .filter_map(|id| self.streams.get(id));
        // A new revision has the disks and the archive replace their copies of the rules.
        let revised = cameras.map(|camera| Stream {
            revision: camera.revision + 1,
            ..camera.clone()
        });
        self.save_as_they_are(revised.collect()).await?;
        self.exposed_urls.truncate(left);
        Ok(())
    }
}
