//! Tickets: grants that the scheduler signs, and that device managers check by themselves.

use bytes::Bytes;
use prost::Message;
use ring::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use stagger_model::footage::scan::Level;
use stagger_model::lifecycle::allowance::RoomGrant;
use stagger_model::{BytesPerSecond, GrantId, Layout, StreamId, TokenId, WallTime};
use tonic::Status;

use crate::v1::ticket_terms::Room;
use crate::v1::{self, Access};

const SIGNATURE_BYTES: usize = 64;

/// What a ticket allows.
#[derive(Clone, Debug, PartialEq)]
pub struct Terms {
    pub grant: GrantId,
    pub stream: StreamId,
    pub access: Access,
    pub from: WallTime,
    pub to: WallTime,
    pub rate: BytesPerSecond,
    pub layout: Option<Layout>,
    pub slot: u32,
    pub expires: WallTime,
    pub speed: f64,
    pub depth: u32,
    pub admitted: WallTime,
    pub width: u32,
    pub epoch: u64,
    pub levels: Vec<Level>,
    pub holder: TokenId,
    pub room: RoomGrant,
}

impl Terms {
    /// Reads a ticket that the scheduler with `public_key` signed. Expiry is the caller's to judge.
    pub fn verify(ticket: &[u8], public_key: &[u8]) -> Result<Self, Status> {
        let (terms, signature) = split(ticket)?;
        UnparsedPublicKey::new(&ED25519, public_key)
            .verify(terms, signature)
            .map_err(|_| forged())?;
        Self::read(ticket)
    }

    /// Reads a ticket without checking it, for its holder.
    pub fn read(ticket: &[u8]) -> Result<Self, Status> {
        let wire = v1::TicketTerms::decode(split(ticket)?.0).map_err(|_| forged())?;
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
                .map_err(|_| forged())?,
            slot: wire.slot,
            expires: WallTime(wire.expires),
            speed: wire.speed,
            depth: wire.depth,
            admitted: WallTime(wire.admitted),
            width: wire.width,
            epoch: wire.epoch,
            levels: wire.levels.into_iter().filter_map(Level::new).collect(),
            holder: TokenId(wire.holder),
            room: match wire.room {
                None => RoomGrant::Free,
                Some(Room::BorrowsRoom(_)) => RoomGrant::Borrowed,
                Some(Room::RoomBytesPerSecond(rate)) => RoomGrant::AtRate(BytesPerSecond(rate)),
                Some(Room::IsRoomConfirmed(_)) => RoomGrant::Confirmed,
            },
        })
    }

    /// As [`Self::read`], but at a fraction of its cost.
    pub fn grant_of(ticket: &[u8]) -> Option<GrantId> {
        Some(GrantId(Heading::decode(split(ticket).ok()?.0).ok()?.grant))
    }

    pub fn check_time(&self, now: WallTime) -> Result<(), Status> {
        (now <= self.expires).then_some(()).ok_or_else(|| {
            Status::permission_denied(
                "the ticket has expired; ask the scheduler for another, and check both clocks",
            )
        })
    }

    /// Whether it is a recorder's.
    pub fn writes(&self) -> bool {
        matches!(self.access, Access::Record | Access::Import)
    }

    pub fn reads(&self) -> bool {
        matches!(self.access, Access::Play | Access::Export | Access::Repair)
    }
}

/// The first field of [`v1::TicketTerms`].
#[derive(Message)]
struct Heading {
    #[prost(fixed64, tag = "1")]
    grant: u64,
}

/// The scheduler's key.
#[derive(Debug)]
pub struct Signer(Ed25519KeyPair);

impl Signer {
    pub fn new(seed: &[u8; 32]) -> Self {
        Self(Ed25519KeyPair::from_seed_unchecked(seed).expect("any 32 bytes are a seed"))
    }

    pub fn public_key(&self) -> Vec<u8> {
        self.0.public_key().as_ref().to_vec()
    }

    pub fn sign(&self, terms: &Terms) -> Bytes {
        let wire = v1::TicketTerms {
            grant: terms.grant.0,
            stream: terms.stream.0,
            access: terms.access.into(),
            from: terms.from.0,
            to: terms.to.0,
            bytes_per_second: terms.rate.0,
            layout: terms.layout.as_ref().map(Into::into),
            slot: terms.slot,
            expires: terms.expires.0,
            speed: terms.speed,
            depth: terms.depth,
            admitted: terms.admitted.0,
            width: terms.width,
            epoch: terms.epoch,
            levels: terms.levels.iter().map(|level| level.speed()).collect(),
            holder: terms.holder.0,
            room: match terms.room {
                RoomGrant::Free => None,
                RoomGrant::Borrowed => Some(Room::BorrowsRoom(true)),
                RoomGrant::AtRate(rate) => Some(Room::RoomBytesPerSecond(rate.0)),
                RoomGrant::Confirmed => Some(Room::IsRoomConfirmed(true)),
            },
        };
        let mut ticket = wire.encode_to_vec();
        let signature = self.0.sign(&ticket);
        ticket.extend_from_slice(signature.as_ref());
        ticket.into()
    }
}

fn split(ticket: &[u8]) -> Result<(&[u8], &[u8]), Status> {
    Ok(ticket.split_at(
        ticket
            .len()
            .checked_sub(SIGNATURE_BYTES)
            .ok_or_else(forged)?,
    ))
}

fn forged() -> Status {
    Status::permission_denied(
        "the ticket is not signed by this cluster's scheduler; ask it for one",
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ticket_holds_only_unaltered_and_only_in_its_cluster() {
        let signer = Signer::new(&[1; 32]);
        let terms = Terms {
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
            admitted: WallTime(9),
            width: 2,
            epoch: 3,
            levels: Level::new(16).into_iter().collect(),
            holder: TokenId(4),
            room: RoomGrant::AtRate(BytesPerSecond(10)),
        };
        let ticket = signer.sign(&terms);
        assert_eq!(Terms::verify(&ticket, &signer.public_key()).unwrap(), terms);
        assert_eq!(Terms::grant_of(&ticket), Some(terms.grant));
        assert!(Terms::verify(&ticket, &Signer::new(&[2; 32]).public_key()).is_err());
        for at in 0..ticket.len() {
            let mut altered = ticket.to_vec();
            altered[at] ^= 1;
            assert!(Terms::verify(&altered, &signer.public_key()).is_err());
            assert!(Terms::verify(&ticket[..at], &signer.public_key()).is_err());
        }
    }
}
