//! How a stream's takes are stored in the catalog.
//!
//! A new take is *loose*: it has an entry of its own. Loose takes are periodically compacted into a
//! [`Page`], where each needs a fifth of the space.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use stagger_model::{
    BlockNumber, DiskId, Invalid, Layout, Redundancy, SessionId, StreamId, StreamName, Take,
    TakeId, WallTime,
};
use stagger_node::manifest::Source;

use super::{CatalogError, Edit, Entry, MAX_EDITS, Record, RingId, parse};

/// On average, one take in this many triggers the compaction of the loose takes.
const MEAN_PAGE_TAKES: u64 = 32;
/// Maximum takes in a page, which is written in the same commit that deletes its loose takes.
pub const MAX_PAGE_TAKES: usize = MAX_EDITS - 1;
/// Marks a page's key. It sorts after every take id, so a listing made in several reads cannot miss
/// takes that are compacted meanwhile.
const PAGE_INFIX: &str = "page-";

/// The fields that successive takes usually share, which a page stores once.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct TakeSettings {
    ring: RingId,
    ring_start: u32,
    stride: u32,
    redundancy: Redundancy,
    run_blocks: u32,
    period_millis: u64,
    session: SessionId,
    generation: u64,
    /// Where the footage came from; `None` in version 1 of the catalog.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    source: Option<Source>,
}

/// A [`Take`] in its stored form, which refers to its ring by id.
#[derive(Clone, Serialize, Deserialize)]
pub struct StoredTake {
    pub id: TakeId,
    stream: StreamId,
    #[serde(flatten)]
    shape: TakeSettings,
    pub start: WallTime,
    first_block: BlockNumber,
    first_sequence: u64,
}

impl Record for StoredTake {
    const PREFIX: &str = "take/";

    fn id(&self) -> String {
        format!("{}/{}", self.stream, self.id)
    }
}

impl StoredTake {
    pub fn new(take: &Take) -> Self {
        let shape = TakeSettings {
            ring: RingId::of(take.layout.ring()),
            ring_start: take.layout.start(),
            stride: take.layout.stride(),
            redundancy: take.layout.redundancy(),
            run_blocks: take.layout.run_blocks(),
            period_millis: take.period.as_millis() as u64,
            session: take.session,
            generation: take.generation,
            source: None,
        };
        let Take {
            id,
            stream,
            start,
            first_block,
            first_sequence,
            ..
        } = *take;
        Self {
            id,
            stream,
            shape,
            start,
            first_block,
            first_sequence,
        }
    }

    pub fn with_source(mut self, source: Source) -> Self {
        self.shape.source = Some(source);
        self
    }

    pub fn source(&self) -> Option<&Source> {
        self.shape.source.as_ref()
    }

    pub fn ring(&self) -> RingId {
        self.shape.ring
    }

    /// Whether both takes have the same ring and redundancy.
    pub fn is_alike(&self, other: &Self) -> bool {
        self.shape.ring == other.shape.ring && self.shape.redundancy == other.shape.redundancy
    }

    /// Whether storing this take triggers compaction. The random id decides, so nothing is counted.
    pub fn ends_page(&self) -> bool {
        self.id.0.is_multiple_of(MEAN_PAGE_TAKES)
    }

    /// Converts back to a [`Take`], given the stream's name and the disks of its ring.
    pub fn to_take(&self, stream_name: StreamName, ring: Arc<[DiskId]>) -> Result<Take, Invalid> {
        let Self {
            id,
            stream,
            start,
            first_block,
            first_sequence,
            ..
        } = *self;
        let TakeSettings {
            ring_start,
            stride,
            redundancy,
            run_blocks,
            period_millis,
            session,
            ..
        } = self.shape;
        let layout = Layout::new(ring, ring_start, stride, redundancy, run_blocks)?;
        let period = Duration::from_millis(period_millis);
        Ok(Take {
            id,
            stream,
            stream_name,
            layout,
            start,
            first_block,
            period,
            session,
            first_sequence,
            generation: self.shape.generation,
        })
    }
}

/// A take's id, start time, first block and first sequence number. Stored as a JSON array.
type Row = (TakeId, WallTime, BlockNumber, u64);

/// Many takes of one stream in one catalog entry, grouped by their shared settings.
#[derive(Serialize, Deserialize)]
pub struct Page {
    stream: StreamId,
    /// A random id that makes the page's key unique.
    id: TakeId,
    takes: Vec<(TakeSettings, Vec<Row>)>,
}

impl Record for Page {
    const PREFIX: &str = StoredTake::PREFIX;

    fn id(&self) -> String {
        format!("{}/{PAGE_INFIX}{}", self.stream, self.id)
    }
}

impl Page {
    /// Builds a page from `takes`, which must be of one stream and not empty.
    pub fn new(takes: &[StoredTake]) -> Self {
        let mut page = Self {
            stream: takes[0].stream,
            id: TakeId(stagger_rpc::random_id()),
            takes: Vec::new(),
        };
        for take in takes {
            let row = (take.id, take.start, take.first_block, take.first_sequence);
            match page
                .takes
                .iter_mut()
                .find(|(shape, _)| *shape == take.shape)
            {
                Some((_, rows)) => rows.push(row),
                None => page.takes.push((take.shape.clone(), vec![row])),
            }
        }
        page
    }

    fn takes(&self) -> impl Iterator<Item = StoredTake> {
        self.takes.iter().flat_map(|(shape, rows)| {
            rows.iter()
                .map(|&(id, start, first_block, first_sequence)| StoredTake {
                    id,
                    stream: self.stream,
                    shape: shape.clone(),
                    start,
                    first_block,
                    first_sequence,
                })
        })
    }

    fn ids(&self) -> impl Iterator<Item = TakeId> {
        self.takes
            .iter()
            .flat_map(|(_, rows)| rows)
            .map(|&(id, ..)| id)
    }
}

/// All stored takes of one stream. A take that was registered twice may be both loose and in a
/// page.
#[derive(Default)]
pub struct Takes {
    loose: Vec<StoredTake>,
    pages: Vec<Page>,
}

impl Takes {
    /// Parses the `entries` whose keys start with one stream's prefix.
    pub fn parse(entries: Vec<Entry>) -> Result<Self, CatalogError> {
        let mut takes = Self::default();
        for (key, value) in entries {
            if key.contains(PAGE_INFIX) {
                takes.pages.push(parse(&key, &value)?)
            } else {
                takes.loose.push(parse(&key, &value)?)
            }
        }
        Ok(takes)
    }

    /// Returns each take once, in order of start time.
    pub fn all(&self) -> Vec<StoredTake> {
        let mut all: Vec<_> = self
            .pages
            .iter()
            .flat_map(Page::takes)
            .chain(self.loose.iter().cloned())
            .collect();
        all.sort_by_key(|take| (take.start, take.first_sequence, take.id));
        all.dedup_by_key(|take| take.id);
        all
    }

    /// Returns the edits of one commit that moves loose takes into a new page.
    pub fn compaction_edits(&self) -> Vec<Edit> {
        let loose = &self.loose[..self.loose.len().min(MAX_PAGE_TAKES)];
        let paged: HashSet<_> = self.pages.iter().flat_map(Page::ids).collect();
        let new: Vec<_> = loose
            .iter()
            .filter(|take| !paged.contains(&take.id))
            .cloned()
            .collect();
        let page = (!new.is_empty()).then(|| Page::new(&new).put());
        loose
            .iter()
            .map(|take| StoredTake::delete(take.id()))
            .chain(page)
            .collect()
    }

    /// Returns the edits that remove the `obsolete` takes. They need not be in one commit.
    pub fn removal_edits(self, obsolete: &HashSet<TakeId>) -> Vec<Edit> {
        let loose = self.loose.iter().filter(|take| obsolete.contains(&take.id));
        let pages = self
            .pages
            .into_iter()
            .filter(|page| page.ids().any(|id| obsolete.contains(&id)));
        let rewrite = |mut page: Page| {
            for (_, rows) in &mut page.takes {
                rows.retain(|(id, ..)| !obsolete.contains(id));
            }
            page.takes.retain(|(_, rows)| !rows.is_empty());
            if page.takes.is_empty() {
                Page::delete(page.id())
            } else {
                page.put()
            }
        };
        loose
            .map(|take| StoredTake::delete(take.id()))
            .chain(pages.map(rewrite))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::loading::load_takes;
    use crate::store::{CatalogStore, Embedded};

    const STREAM: StreamId = StreamId(7);

    fn take(day: u64) -> Take {
        Take {
            id: TakeId(1000 + day),
            stream: STREAM,
            stream_name: "door".parse().unwrap(),
            layout: Layout::new((0..32).map(DiskId).collect(), 0, 3, Redundancy::MIRROR, 8)
                .unwrap(),
            start: WallTime(1_800_000_000_000_000_000) + Take::MAX_DURATION * day as u32,
            first_block: BlockNumber(day % 256),
            period: Take::PERIOD,
            session: SessionId(day / 50),
            generation: day / 100,
            first_sequence: day * 2_160_000,
        }
    }

    async fn listed(catalog: &Embedded) -> Vec<Take> {
        let to_take = |stored: &StoredTake| {
            stored
                .to_take(take(0).stream_name, take(0).layout.ring().clone())
                .unwrap()
        };
        load_takes(catalog, STREAM)
            .await
            .unwrap()
            .all()
            .iter()
            .map(to_take)
            .collect()
    }

    #[tokio::test]
    async fn a_year_of_takes_is_small_and_each_is_listed_once_until_it_is_forgotten() {
        let directory = tempfile::tempdir().unwrap();
        let catalog = Embedded::open(&directory.path().join("catalog")).unwrap();
        // Two takes are registered again much later, as happens when they are archived.
        for day in (0..300).chain([3]).chain(300..365).chain([4]) {
            let stored = StoredTake::new(&take(day));
            catalog.commit(vec![stored.put()]).await.unwrap();
            if stored.ends_page() {
                catalog
                    .commit(
                        load_takes(&catalog, STREAM)
                            .await
                            .unwrap()
                            .compaction_edits(),
                    )
                    .await
                    .unwrap();
            }
        }
        assert_eq!(
            listed(&catalog).await,
            (0..365).map(take).collect::<Vec<_>>()
        );
        let entries = catalog.list("").await.unwrap();
        let bytes: usize = entries
            .iter()
            .map(|(key, value)| key.len() + value.len())
            .sum();
        assert!(
            entries.len() < 45 && bytes < 365 * 90,
            "{} entries of {bytes} bytes",
            entries.len()
        );

        let obsolete = (0..100).chain([364]).map(|day| take(day).id).collect();
        catalog
            .commit(
                load_takes(&catalog, STREAM)
                    .await
                    .unwrap()
                    .removal_edits(&obsolete),
            )
            .await
            .unwrap();
        assert_eq!(
            listed(&catalog).await,
            (100..364).map(take).collect::<Vec<_>>()
        );
        assert!(catalog.list("").await.unwrap().len() < entries.len() - 3);
    }
}
