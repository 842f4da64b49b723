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
    /// Identifies a cluster: one catalog, and the nodes and disks that belong to it.
    ClusterId;
    /// Identifies a node, by its data directory.
    NodeId;
    /// Identifies one formatting of a disk, whatever the disk's path.
    DiskId;
    /// Identifies a stream, whatever its name.
    StreamId;
    /// Identifies a take. Never reused, so a deposed recorder cannot overwrite its successor.
    TakeId;
    /// Identifies a strand on any disk. Derived from the strand's take, place and laps.
    StrandId;
    /// Identifies one admitted recording or playback.
    GrantId;
    /// Identifies a token. A later token with the same name has a different id.
    TokenId;
    /// Identifies a hold.
    HoldId;
    /// Identifies one source's numbering of its frames. A session outlives a broken connection, so
    /// that a frame that is sent twice can be recognised.
    SessionId;
}
