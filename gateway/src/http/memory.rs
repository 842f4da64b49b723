//! Counts replies against the gateway's memory budget until their clients have read them.

use std::sync::Arc;

use axum::body::{Body, HttpBody};
use axum::response::Response;
use bytes::Bytes;
use futures::TryStreamExt;
use stagger_presentation_client::{Budget, MemoryReservation, Priority};

use super::Reply;
use crate::error::Error;

/// A reply of up to this size is not counted, as it costs no more than its connection's buffers.
const MAX_UNCOUNTED_BYTES: u64 = 16 << 10;

/// Bytes that keep a reservation for as long as any slice of them exists.
struct ReservedBytes {
    bytes: Bytes,
    _memory: Arc<MemoryReservation>,
}

impl AsRef<[u8]> for ReservedBytes {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// Reserves the size of a reply that is whole in memory, such as a playlist or a listing, until the
/// last of it is sent. A streamed reply is left alone, as it has a reservation of its own.
pub async fn reserve_for(budget: &Budget, priority: Priority, response: Response) -> Reply {
    let Some(size) = response
        .body()
        .size_hint()
        .exact()
        .filter(|&size| size > MAX_UNCOUNTED_BYTES)
    else {
        return Ok(response);
    };
    let memory = Arc::new(budget.reserve(priority, size)?);
    let (head, body) = response.into_parts();
    let bytes = axum::body::to_bytes(body, usize::MAX).await;
    let bytes = bytes.map_err(|error| Error::Internal(error.to_string()))?;
    Ok(Response::from_parts(
        head,
        Bytes::from_owner(ReservedBytes {
            bytes,
            _memory: memory,
        })
        .into(),
    ))
}

/// Makes `body` keep `memory` until it has been sent, or its client has gone.
pub fn hold_until_sent(body: Body, memory: MemoryReservation) -> Body {
    // The connection may have the last chunk long after it has dropped the body.
    let memory = Arc::new(memory);
    let share = move |bytes| {
        Bytes::from_owner(ReservedBytes {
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
            reserve_for(
                &budget,
                Priority::Response,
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
