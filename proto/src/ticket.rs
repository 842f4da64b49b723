//! Tickets: grants that the scheduler signs, and that device managers check by themselves.

use std::fmt;

use bytes::Bytes;
use prost::Message;
use ring::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use stagger_model::footage::scan::Level;
use stagger_model::lifecycle::allowance::SpaceGrant;
use stagger_model::{BytesPerSecond, GrantId, Layout, StreamId, TokenId, WallTime};

use crate::v1;
pub use crate::v1::Access;
use crate::v1::ticket_terms::Room;

const SIGNATURE_BYTES: usize = 64;

/// Why a ticket is refused. Over gRPC, each is `PERMISSION_DENIED`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TicketError {
    /// The ticket is malformed, or its signature is not the scheduler's.
    Forged,
    /// The ticket is past its expiry time.
    Expired,
}

impl TicketError {
    /// The cause and the next step, for the ticket's user.
    pub fn message(self) -> &'static str {
        match self {
            Self::Forged => "the ticket is not signed by this cluster's scheduler; ask it for one",
            Self::Expired => {
                "the ticket has expired; ask the scheduler for another, and check both clocks"
            }
        }
    }
}

impl fmt::Display for TicketError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.message())
    }
}

impl std::error::Error for TicketError {}

/// What a ticket allows.
#[derive(Clone, Debug, PartialEq)]
pub struct TicketClaims {
    /// The grant that the ticket belongs to. It stays the same when the ticket is renewed.
    pub grant: GrantId,
    pub stream: StreamId,
    pub access: Access,
    /// Start of the range that may be read.
    pub from: WallTime,
    /// End of the range that may be read.
    pub to: WallTime,
    /// The admitted rate, with `speed` included.
    pub rate: BytesPerSecond,
    /// The disks on which the rate is reserved.
    pub layout: Option<Layout>,
    /// The stream's slot in the disks' cycle.
    pub slot: u32,
    /// After this time no device manager accepts the ticket for a new call. Running calls go on.
    pub expires: WallTime,
    /// Blocks that a viewer plays each second.
    pub speed: f64,
    /// Runs that a disk reads after one seek. With 0, the first runs are read in halves.
    pub depth: u32,
    /// When the grant was admitted. An overloaded disk ends the latest viewers first.
    pub admitted_at: WallTime,
    /// Disks that are booked for each run that a viewer reads.
    pub width: u32,
    /// The layout's epoch, which rises when its substitutions change.
    pub epoch: u64,
    /// The speeds for which a recorder keeps layers of key frames.
    pub levels: Vec<Level>,
    /// The token that the ticket was issued to. It is valid with no other.
    pub token_id: TokenId,
    /// Which space the ticket's blocks may take on a full disk.
    pub space: SpaceGrant,
}

impl TicketClaims {
    /// Decodes a ticket that the scheduler with `public_key` signed. Does not check its expiry.
    pub fn verify(ticket: &[u8], public_key: &[u8]) -> Result<Self, TicketError> {
        let (claims, signature) = split(ticket)?;
        UnparsedPublicKey::new(&ED25519, public_key)
            .verify(claims, signature)
            .map_err(|_| TicketError::Forged)?;
        Self::decode_unverified(ticket)
    }

    /// Decodes a ticket without checking its signature, for the client that it was issued to.
    pub fn decode_unverified(ticket: &[u8]) -> Result<Self, TicketError> {
        let (claims, _signature) = split(ticket)?;
        let wire = v1::TicketTerms::decode(claims).map_err(|_| TicketError::Forged)?;
        Ok(Self {
            grant: GrantId(wire.grant),
            stream: StreamId(wire.stream),
            access: wire.access(),
            from: WallTime(wire.from),
            to: WallTime(wire.to),
            rate: BytesPerSecond(wire.bytes_per_second),
            layout: wire
                .layout
                .map(Layout::try_from)
                .transpose()
                .map_err(|_| TicketError::Forged)?,
            slot: wire.slot,
            expires: WallTime(wire.expires),
            speed: wire.speed,
            depth: wire.depth,
            admitted_at: WallTime(wire.admitted),
            width: wire.width,
            epoch: wire.epoch,
            levels: wire.levels.into_iter().filter_map(Level::new).collect(),
            token_id: TokenId(wire.holder),
            space: match wire.room {
                None => SpaceGrant::Free,
                Some(Room::BorrowsRoom(_)) => SpaceGrant::Borrowed,
                Some(Room::RoomBytesPerSecond(rate)) => SpaceGrant::AtRate(BytesPerSecond(rate)),
                Some(Room::IsRoomConfirmed(_)) => SpaceGrant::Confirmed,
            },
        })
    }

    /// Decodes only a ticket's grant id, which is much cheaper than [`Self::decode_unverified`].
    /// Checks nothing.
    pub fn grant_of(ticket: &[u8]) -> Option<GrantId> {
        let (claims, _signature) = split(ticket).ok()?;
        let prefix = ClaimsPrefix::decode(claims).ok()?;
        Some(GrantId(prefix.grant))
    }

    /// Fails if the ticket has expired by `now`.
    pub fn check_expiry(&self, now: WallTime) -> Result<(), TicketError> {
        if now > self.expires {
            return Err(TicketError::Expired);
        }
        Ok(())
    }

    /// Whether the ticket is for recording or importing.
    pub fn allows_writing(&self) -> bool {
        matches!(self.access, Access::Record | Access::Import)
    }

    /// Whether the ticket is for playback, export or repair.
    pub fn allows_reading(&self) -> bool {
        matches!(self.access, Access::Play | Access::Export | Access::Repair)
    }
}

/// The first field of [`v1::TicketTerms`].
#[derive(Message)]
struct ClaimsPrefix {
    #[prost(fixed64, tag = "1")]
    grant: u64,
}

/// The scheduler's key for signing tickets.
#[derive(Debug)]
pub struct TicketSigner(Ed25519KeyPair);

impl TicketSigner {
    pub fn new(seed: &[u8; 32]) -> Self {
        Self(Ed25519KeyPair::from_seed_unchecked(seed).expect("any 32 bytes are a seed"))
    }

    /// The key with which nodes verify tickets.
    pub fn public_key(&self) -> Vec<u8> {
        self.0.public_key().as_ref().to_vec()
    }

    /// Makes a ticket: the encoded claims, followed by their Ed25519 signature.
    pub fn sign(&self, claims: &TicketClaims) -> Bytes {
        let wire = v1::TicketTerms {
            grant: claims.grant.0,
            stream: claims.stream.0,
            access: claims.access.into(),
            from: claims.from.0,
            to: claims.to.0,
            bytes_per_second: claims.rate.0,
            layout: claims.layout.as_ref().map(Into::into),
            slot: claims.slot,
            expires: claims.expires.0,
            speed: claims.speed,
            depth: claims.depth,
            admitted: claims.admitted_at.0,
            width: claims.width,
            epoch: claims.epoch,
            levels: claims.levels.iter().map(|level| level.speed()).collect(),
            holder: claims.token_id.0,
            room: match claims.space {
                SpaceGrant::Free => None,
                SpaceGrant::Borrowed => Some(Room::BorrowsRoom(true)),
                SpaceGrant::AtRate(rate) => Some(Room::RoomBytesPerSecond(rate.0)),
                SpaceGrant::Confirmed => Some(Room::IsRoomConfirmed(true)),
            },
        };
        let mut ticket = wire.encode_to_vec();
        let signature = self.0.sign(&ticket);
        ticket.extend_from_slice(signature.as_ref());
        ticket.into()
    }
}

/// Splits a ticket into its encoded claims and its signature.
fn split(ticket: &[u8]) -> Result<(&[u8], &[u8]), TicketError> {
    let claims_length = ticket
        .len()
        .checked_sub(SIGNATURE_BYTES)
        .ok_or(TicketError::Forged)?;
    Ok(ticket.split_at(claims_length))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ticket_holds_only_unaltered_and_only_in_its_cluster() {
        let signer = TicketSigner::new(&[1; 32]);
        let claims = TicketClaims {
            grant: GrantId(1),
            stream: StreamId(2),
            access: Access::Play,
            from: WallTime(3),
            to: WallTime(4),
            rate: BytesPerSecond(5),
            layout: None,
            slot: 6,
            expires: WallTime(7),
            speed: 0.5,
            depth: 8,
            admitted_at: WallTime(9),
            width: 2,
            epoch: 3,
            levels: Level::new(16).into_iter().collect(),
            token_id: TokenId(4),
            space: SpaceGrant::AtRate(BytesPerSecond(10)),
        };
        let ticket = signer.sign(&claims);
        assert_eq!(
            TicketClaims::verify(&ticket, &signer.public_key()).unwrap(),
            claims
        );
        assert_eq!(TicketClaims::grant_of(&ticket), Some(claims.grant));
        assert!(TicketClaims::verify(&ticket, &TicketSigner::new(&[2; 32]).public_key()).is_err());
        for at in 0..ticket.len() {
            let mut altered = ticket.to_vec();
            altered[at] ^= 1;
            assert!(TicketClaims::verify(&altered, &signer.public_key()).is_err());
            assert!(TicketClaims::verify(&ticket[..at], &signer.public_key()).is_err());
        }
    }
}
