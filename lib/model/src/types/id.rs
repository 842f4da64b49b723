//! Identities. Each is 64 random bits, written as 16 hexadecimal digits.

use std::fmt;

use serde::{Deserialize, Serialize};

macro_rules! ids {
    ($($(#[$doc:meta])* $name:ident;)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(into = "String", try_from = "String")]
        pub struct $name(pub u64);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{:016x}", self.0)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }

        impl From<$name> for String {
            fn from(id: $name) -> String {
                id.to_string()
            }
        }

        impl TryFrom<String> for $name {
            type Error = std::num::ParseIntError;

            fn try_from(text: String) -> Result<Self, Self::Error> {
                u64::from_str_radix(&text, 16).map(Self)
            }
        }
    )*};
}

ids! {
    /// One catalog, and the nodes and disks that belong to it.
    ClusterId;
    /// One data directory.
    NodeId;
    /// One formatting of a disk, whatever its path.
    DiskId;
    /// A stream, whatever its name.
    StreamId;
    /// A take. Never reused, so a deposed recorder cannot overwrite its successor.
    TakeId;
    /// A strand, on whichever disk. It follows from what the strand is of.
    StrandId;
    /// One admitted recording or playback.
    GrantId;
    /// One token, whatever its name. A later token of the same name is another.
    TokenId;
    /// One hold.
    HoldId;
    /// One numbering of frames by a source. It outlives a broken connection, which is how a frame
    /// that was sent twice is recognised.
    SessionId;
}
