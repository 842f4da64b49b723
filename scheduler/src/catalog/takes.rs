//! A stream's takes in the catalog. A new one has an entry of its own, and now and then those are
//! gathered into a page, where each takes a fifth of the room.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use stagger_model::{
    BlockNumber, DiskId, Invalid, Layout, Redundancy, SessionId, StreamId, StreamName, Take,
    TakeId, WallTime,
};
use stagger_node::manifest::Source;

use super::records::{Record, Ring, parse};
use super::{Catalog, CatalogError, Edit, MOST_EDITS};

/// One take in so many has the loose ones gathered.
const USUAL_PAGE: u64 = 32;
/// A page is made in one commit with the deletion of its loose takes.
pub const LONGEST_PAGE: usize = MOST_EDITS - 1;
/// After any take's id, so that a listing in parts cannot miss what is gathered meanwhile.
const PAGE: &str = "page-";

/// What successive takes have in common.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Shape {
    ring: Arc<str>,
    ring_start: u32,
    stride: u32,
    redundancy: Redundancy,
    run_blocks: u32,
    period_millis: u64,
    session: SessionId,
    generation: u64,
    /// Where its footage came from. Version 1 of the catalog does not say.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    source: Option<Source>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct StoredTake {
    pub id: TakeId,
    stream: StreamId,
    #[serde(flatten)]
    shape: Shape,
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
        let shape = Shape {
            ring: Ring::id_of(take.layout.ring()).into(),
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

    pub fn ring(&self) -> &str {
        &self.shape.ring
    }

    /// It goes by the id, so that nothing need be counted.
    pub fn ends_page(&self) -> bool {
        self.id.0.is_multiple_of(USUAL_PAGE)
    }

    pub fn to_take(&self, stream_name: StreamName, ring: Arc<[DiskId]>) -> Result<Take, Invalid> {
        let Self {
            id,
            stream,
            start,
            first_block,
            first_sequence,
            ..
        } = *self;
        let Shape {
            ring_start,
            stride,
            redundancy,
            run_blocks,
            period_millis,
            session,
            ..
        } = self.shape;
        let (layout, period) = (
            Layout::new(ring, ring_start, stride, redundancy, run_blocks)?,
            Duration::from_millis(period_millis),
        );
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

/// A take's id, start, first block and first sequence.
type Row = (TakeId, WallTime, BlockNumber, u64);

#[derive(Serialize, Deserialize)]
pub struct Page {
    stream: StreamId,
    /// Random.
    id: TakeId,
    takes: Vec<(Shape, Vec<Row>)>,
}

impl Record for Page {
    const PREFIX: &str = StoredTake::PREFIX;

    fn id(&self) -> String {
        format!("{}/{PAGE}{}", self.stream, self.id)
    }
}

impl Page {
    /// Of one stream, and at least one.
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
            .map(|row| row.0)
    }
}

/// All of one stream's. One that is registered again may be both loose and in a page.
#[derive(Default)]
pub struct Takes {
    loose: Vec<StoredTake>,
    pages: Vec<Page>,
}

impl Takes {
    pub async fn read(catalog: &dyn Catalog, stream: StreamId) -> Result<Self, CatalogError> {
        let mut takes = Self::default();
        for (key, value) in catalog
            .list(&format!("{}{stream}", StoredTake::PREFIX))
            .await?
        {
            match key.contains(PAGE) {
                true => takes.pages.push(parse(&key, &value)?),
                false => takes.loose.push(parse(&key, &value)?),
            }
        }
        Ok(takes)
    }

    /// Each once, in order of their start.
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

    /// One commit that moves loose takes into a page.
    pub fn gathering(&self) -> Vec<Edit> {
        let (loose, paged): (_, HashSet<_>) = (
            &self.loose[..self.loose.len().min(LONGEST_PAGE)],
            self.pages.iter().flat_map(Page::ids).collect(),
        );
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

    /// The edits that leave out the `spent` ones. They need not be in one commit.
    pub fn forgetting(self, spent: &HashSet<TakeId>) -> Vec<Edit> {
        let loose = self.loose.iter().filter(|take| spent.contains(&take.id));
        let pages = self
            .pages
            .into_iter()
            .filter(|page| page.ids().any(|id| spent.contains(&id)));
        let rewrite = |mut page: Page| {
            page.takes
                .iter_mut()
                .for_each(|(_, rows)| rows.retain(|row| !spent.contains(&row.0)));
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
    use crate::catalog::Embedded;

    const STREAM: StreamId = StreamId(7);

    fn take(day: u64) -> Take {
        Take {
            id: TakeId(1000 + day),
            stream: STREAM,
            stream_name: "door".parse().unwrap(),
            layout: Layout::new((0..32).map(DiskId).collect(), 0, 3, Redundancy::MIRROR, 8)
                .unwrap(),
            start: WallTime(1_800_000_000_000_000_000) + Take::LONGEST * day as u32,
            first_block: BlockNumber(day % 256),
            period: Take::PERIOD,
            session: SessionId(day / 50),
            generation: day / 100,
            first_sequence: day * 2_160_000,
        }
    }

    async fn listed(catalog: &Embedded) -> Vec<Take> {
        let whole = |stored: &StoredTake| {
            stored
                .to_take(take(0).stream_name, take(0).layout.ring().clone())
                .unwrap()
        };
        Takes::read(catalog, STREAM)
            .await
            .unwrap()
            .all()
            .iter()
            .map(whole)
            .collect()
    }

    #[tokio::test]
    async fn a_year_of_takes_is_small_and_each_is_listed_once_until_it_is_forgotten() {
        let directory = tempfile::tempdir().unwrap();
        let catalog = Embedded::open(&directory.path().join("catalog")).unwrap();
        // Two come again long after, as they do when they are archived.
        for day in (0..300).chain([3]).chain(300..365).chain([4]) {
            let stored = StoredTake::new(&take(day));
            catalog.commit(vec![stored.put()]).await.unwrap();
            if stored.ends_page() {
                catalog
                    .commit(Takes::read(&catalog, STREAM).await.unwrap().gathering())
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

        let spent = (0..100).chain([364]).map(|day| take(day).id).collect();
        catalog
            .commit(
                Takes::read(&catalog, STREAM)
                    .await
                    .unwrap()
                    .forgetting(&spent),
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
