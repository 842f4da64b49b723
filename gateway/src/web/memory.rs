//! Counts replies against the gateway's memory for as long as their clients have not read them.

use std::sync::Arc;

use axum::body::{Body, HttpBody};
use axum::response::Response;
use bytes::Bytes;
use futures::TryStreamExt;
use stagger_presentation_client::{Budget, Priority, Reservation};
use tonic::Status;

use super::Reply;

/// A reply of up to this size costs no more than the buffers of its connection do.
const SMALL_BYTES: u64 = 16 << 10;

struct Reserved {
    bytes: Bytes,
    _memory: Arc<Reservation>,
}

impl AsRef<[u8]> for Reserved {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// Has a reply that is whole in memory, such as a playlist or a listing, reserve its size until the
/// last of it is sent. A reply that is a stream has made a reservation of its own.
pub async fn count(budget: &Budget, priority: Priority, response: Response) -> Reply {
    let Some(size) = response
        .body()
        .size_hint()
        .exact()
        .filter(|&size| size > SMALL_BYTES)
    else {
        return Ok(response);
    };
    let memory = Arc::new(budget.reserve(priority, size)?);
    let (head, body) = response.into_parts();
    let bytes = axum::body::to_bytes(body, usize::MAX).await;
    let bytes = bytes.map_err(|error| Status::internal(error.to_string()))?;
    Ok(Response::from_parts(
        head,
        Bytes::from_owner(Reserved {
            bytes,
            _memory: memory,
        })
        .into(),
    ))
}

/// A body that keeps `memory` until it has been sent, or its client has gone.
pub fn holding(body: Body, memory: Reservation) -> Body {
    // The connection may have the last chunk long after it has dropped the body.
    let memory = Arc::new(memory);
    let share = move |bytes| {
        Bytes::from_owner(Reserved {
            bytes,
            _memory: memory.clone(),
        })
    };
    Body::from_stream(body.into_data_stream().map_ok(share))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_large_reply_is_counted_until_its_last_byte_is_dropped() {
        let budget = Budget::new(150_000);
        let reply = || {
            count(
                &budget,
                Priority::Answer,
                Response::new(vec![0; 100_000].into()),
            )
        };
        let body = reply().await.unwrap().into_body();
        assert!(reply().await.is_err());
        let unsent = axum::body::to_bytes(body, usize::MAX)
            .await
            .unwrap()
            .slice(99_999..);
        assert_eq!(budget.used(), 100_000);
        drop(unsent);
        assert_eq!(budget.used(), 0);
    }
}
