//! Gives the catalog out in parts that each fit a message.

use stagger_model::audit::Deed;
use stagger_proto::v1;
use tonic::Status;

use super::State;
use crate::catalog::records::{
    Archive, Archived, AuditHour, Cluster, Disk, Epoch, Format, Node, Record, Removed, Ring,
    StoredSubstitution, StoredToken, Stream,
};
use crate::catalog::takes::StoredTake;

/// Part 0 is all that is in memory. Each before this one is the takes of some streams, and each
/// after it some hours of the audit log.
const RINGS: u32 = 0x101;
const IN_MEMORY: [&str; 10] = [
    Format::PREFIX,
    Cluster::PREFIX,
    StoredToken::PREFIX,
    Node::PREFIX,
    Disk::PREFIX,
    Stream::PREFIX,
    Removed::PREFIX,
    Epoch::PREFIX,
    StoredSubstitution::PREFIX,
    Archive::PREFIX,
];

impl State {
    pub async fn read_catalog(&self, part: u32) -> Result<v1::CatalogEntries, Status> {
        let (prefixes, next): (Vec<String>, _) = match part {
            0 => (IN_MEMORY.map(Into::into).into(), Some(1)),
            1..RINGS => (
                [StoredTake::PREFIX, Archived::PREFIX]
                    .map(|prefix| format!("{prefix}{:02x}", part - 1))
                    .into(),
                Some(part + 1),
            ),
            // After the takes, as one may be registered with a new ring meanwhile.
            RINGS => (vec![Ring::PREFIX.into()], Some(part + 1)),
            _ => {
                let (hours, next) = self.audit_page(part - RINGS - 1);
                let both = |hour| {
                    [Deed::PREFIX, AuditHour::PREFIX].map(|prefix| format!("{prefix}{hour:08x}"))
                };
                (hours.into_iter().flat_map(both).collect(), next.map(|hour| hour + RINGS + 1))
            }
        };
        let mut reply = v1::CatalogEntries { next, ..Default::default() };
        for prefix in prefixes {
            let entries = self.catalog.list(&prefix).await?.into_iter();
            reply
                .entries
                .extend(entries.map(|(key, value)| (key, String::from_utf8_lossy(&value).into())));
        }
        Ok(reply)
    }
}
