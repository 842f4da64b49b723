//! Verifies tickets, with no help from the scheduler.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use stagger_model::{MonoTime, WallTime};
use stagger_node::keyring::Keyring;
use stagger_proto::ticket::TicketClaims;
use tonic::Status;

/// A ticket that has not been used for this long must be verified again. It is more than a lap of
/// the largest ring.
const IDLE_TIMEOUT: Duration = Duration::from_secs(15 * 60);
/// The most tickets that are cached. Beyond that, those used longest ago must be verified again.
const MAX_CACHED_TICKETS: usize = 1 << 16;

/// A ticket whose signature and expiry have been checked.
#[derive(Debug)]
struct CachedTicket {
    claims: Arc<TicketClaims>,
    /// The last use, by the monotonic clock, so that a step of the wall clock ends no running
    /// stream.
    used_at: MonoTime,
}

/// Verifies tickets, and caches those in use. That saves checking a signature for each block, and
/// lets a running stream outlast its ticket while no scheduler is there to renew it.
#[derive(Debug)]
pub struct TicketVerifier {
    keyring: Keyring,
    in_use: Mutex<HashMap<Vec<u8>, CachedTicket>>,
}

impl TicketVerifier {
    pub fn new(keyring: Keyring) -> Self {
        Self {
            keyring,
            in_use: Mutex::default(),
        }
    }

    /// The claims of `ticket`, if it is in use already, or is signed by the cluster and valid at
    /// the time `wall`.
    pub fn verify(
        &self,
        ticket: &Bytes,
        wall: WallTime,
        now: MonoTime,
    ) -> Result<Arc<TicketClaims>, Status> {
        let lock = || stagger_rpc::lock(&self.in_use);
        if let Some(cached) = lock().get_mut(&ticket[..])
            && now.saturating_sub(cached.used_at) < IDLE_TIMEOUT
        {
            cached.used_at = now;
            return Ok(cached.claims.clone());
        }
        let claims = Arc::new(TicketClaims::verify(
            ticket,
            &self.keyring.auth_config()?.public_key,
        )?);
        claims.check_expiry(wall)?;
        let mut in_use = lock();
        let mut max_idle = IDLE_TIMEOUT;
        while in_use.len() >= MAX_CACHED_TICKETS {
            in_use.retain(|_, cached| now.saturating_sub(cached.used_at) < max_idle);
            max_idle /= 2;
        }
        let cached = CachedTicket {
            claims: claims.clone(),
            used_at: now,
        };
        in_use.insert(ticket.to_vec(), cached);
        Ok(claims)
    }
}

#[cfg(test)]
mod tests {
    use stagger_model::{ClusterId, GrantId, StreamId, TokenId};
    use stagger_node::keyring::AuthConfig;
    use stagger_proto::ticket::TicketSigner;
    use stagger_proto::v1::Access;

    use super::*;

    #[test]
    fn expiry_stops_new_use_but_not_a_running_stream() {
        let minutes = |n: u64| WallTime(0) + Duration::from_secs(60 * n);
        let signer = TicketSigner::new(&[1; 32]);
        let keyring = Keyring::default();
        keyring.set(AuthConfig {
            cluster: ClusterId(1),
            public_key: signer.public_key(),
            version: 1,
            tokens: vec![],
            adopted: vec![],
        });
        let ticket = signer.sign(&TicketClaims {
            grant: GrantId(1),
            stream: StreamId(1),
            access: Access::Record,
            from: WallTime::MIN,
            to: WallTime::MAX,
            rate: Default::default(),
            layout: None,
            slot: 0,
            expires: minutes(10),
            speed: 0.0,
            depth: 1,
            admitted_at: minutes(0),
            width: 1,
            epoch: 0,
            levels: Vec::new(),
            token_id: TokenId(1),
            space: Default::default(),
        });
        let accepts = |verifier: &TicketVerifier, wall, minute| {
            verifier
                .verify(&ticket, minutes(wall), minutes(minute).since(WallTime(0)))
                .is_ok()
        };
        assert!(!accepts(&TicketVerifier::new(keyring.clone()), 11, 11));
        let verifier = TicketVerifier::new(keyring);
        assert!((0..100).all(|minute| accepts(&verifier, minute, minute)));
        assert!(
            accepts(&verifier, 100_000, 100),
            "the wall clock has jumped"
        );
        assert!(!accepts(&verifier, 200, 200));
    }
}
