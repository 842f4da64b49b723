//! Serves the catalog's entries for a backup.

use stagger_proto::v1;
use stagger_rpc::invalid;
use tonic::Status;

use super::State;
use crate::catalog::END;

impl State {
    /// Returns the first page of the entries in the requested range of keys.
    pub async fn read_catalog(
        &self,
        request: v1::ReadCatalogRequest,
    ) -> Result<v1::CatalogEntries, Status> {
        let to = request.to.as_deref().unwrap_or(END);
        if request.from.as_str() >= to {
            return Err(invalid("the range of keys is empty"));
        }
        let page = self.catalog.page(&request.from, to).await?;
        let as_text = |(key, value): (_, Vec<u8>)| (key, String::from_utf8_lossy(&value).into());
        Ok(v1::CatalogEntries {
            entries: page.entries.into_iter().map(as_text).collect(),
            next: page.next,
        })
    }
}
