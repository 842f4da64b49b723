//! Who may do what: the roles of tokens, and their limits.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::types::name::is_bidi_control;
use crate::{Invalid, StreamName, TokenId, WallTime};

/// Maximum length of a token's name, in characters.
const MAX_NAME_CHARS: usize = 64;
/// Maximum number of streams that one token can be limited to.
const MAX_STREAMS: usize = 200;

/// A token's role, which decides its [`Right`]s.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// Has every right.
    Admin,
    /// Views, records and operates cameras, but does not administer the cluster.
    Operator,
    /// Reads status and views footage.
    Viewer,
    /// Sends frames to one stream.
    Camera,
    /// A member of the cluster.
    Node,
    /// Reads status only.
    Monitor,
    /// A scheduler that has lost its catalog. Nobody can be given a token of this role.
    Recovery,
}

/// A permission that a gRPC call or an HTTP route requires.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Right {
    /// Reading the description of the API.
    Describe,
    /// Reading the cluster's status.
    Status,
    /// Viewing live and recorded footage.
    View,
    /// Sending frames to a gateway. This can add footage, but cannot change any.
    Append,
    /// Writing straight to the disks, placing holds and steering a camera. Operators and nodes both
    /// need this.
    Record,
    /// Day-to-day changes, which operators may make but nodes may not.
    Operate,
    /// Changes that only an admin may make.
    Administer,
    /// The calls between nodes, which carry cameras' passwords.
    Join,
    /// Reading the sealed copies of the catalog from the disks.
    Recover,
}

impl Role {
    /// The roles that a token can be created with: all but [`Self::Recovery`].
    pub const ALL: [Self; 6] = [
        Self::Admin,
        Self::Operator,
        Self::Viewer,
        Self::Camera,
        Self::Node,
        Self::Monitor,
    ];

    /// Whether this role grants `right`.
    pub fn has(self, right: Right) -> bool {
        use Right::*;
        match self {
            Self::Admin => true,
            Self::Operator => matches!(right, Describe | Status | View | Append | Record | Operate),
            Self::Viewer => matches!(right, Describe | Status | View),
            Self::Camera => matches!(right, Describe | Append),
            Self::Node => {
                matches!(
                    right,
                    Describe | Status | View | Append | Record | Join | Recover
                )
            }
            Self::Monitor => matches!(right, Describe | Status),
            Self::Recovery => right == Recover,
        }
    }

    /// The role's name, as users type and see it.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Admin => "admin",
            Self::Operator => "operator",
            Self::Viewer => "viewer",
            Self::Camera => "camera",
            Self::Node => "node",
            Self::Monitor => "monitor",
            Self::Recovery => "recovery",
        }
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

impl FromStr for Role {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let known = Self::ALL
            .into_iter()
            .chain([Self::Recovery])
            .find(|role| role.as_str().eq_ignore_ascii_case(text.trim()));
        known.ok_or_else(|| {
            Invalid(format!(
                "a role is one of {}",
                Self::ALL.map(Self::as_str).join(", ")
            ))
        })
    }
}

/// Everything that is known about a token except its secret.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TokenInfo {
    pub id: TokenId,
    pub name: String,
    pub role: Role,
    /// The streams that the token is limited to, each with its layers. Empty means all streams.
    pub streams: Vec<StreamName>,
    /// When the token stops working; `None` for never.
    pub expires: Option<WallTime>,
}

impl TokenInfo {
    /// The admin token that a new cluster is created with.
    pub fn initial_admin(id: TokenId) -> Self {
        Self {
            id,
            name: "admin".into(),
            role: Role::Admin,
            streams: Vec::new(),
            expires: None,
        }
    }

    /// The token that is derived from the key to the catalog's copies.
    pub fn recovery() -> Self {
        Self {
            name: "(recovery)".into(),
            role: Role::Recovery,
            ..Self::initial_admin(TokenId(u64::MAX))
        }
    }

    /// Validates a new token's name, expiry, role and stream limits.
    pub fn check(&self, now: WallTime) -> Result<(), Invalid> {
        // The audit log puts its own remarks in brackets.
        let is_plain = |c: char| !c.is_control() && !is_bidi_control(c) && !"()".contains(c);
        let fault = match (self.role, self.streams.len()) {
            _ if !(1..=MAX_NAME_CHARS).contains(&self.name.chars().count())
                || !self.name.chars().all(is_plain)
                || self.name.trim() != self.name =>
            {
                "a token's name is one line of up to 64 characters, with no brackets; choose one \
                 such as front-desk"
            }
            _ if self.has_expired(now) => "the token would have expired already; give a later time",
            (Role::Recovery, _) => "that role is only for schedulers; choose another",
            (Role::Camera, 0 | 2..) => "a camera's token is for one stream; give one --stream",
            (Role::Admin | Role::Node, 1..) => {
                "an admin's or a node's token reaches every stream; leave out --stream, or \
                 choose the role operator"
            }
            (_, count) if count > MAX_STREAMS => {
                "a token can be limited to at most 200 streams; make several"
            }
            _ if self.streams.iter().any(|stream| stream.label().is_some()) => {
                "a layer goes with its stream; name that"
            }
            _ => return Ok(()),
        };
        Err(Invalid(fault.into()))
    }

    pub fn has_expired(&self, now: WallTime) -> bool {
        self.expires.is_some_and(|expires| expires <= now)
    }

    /// Whether the token's stream limits allow access to `stream`.
    pub fn covers(&self, stream: &StreamName) -> bool {
        self.streams.is_empty() || self.streams.contains(&stream.family())
    }

    /// The message that explains why the token lacks `right`; `None` if the token has it.
    pub fn denial_reason(&self, right: Right) -> Option<String> {
        let Self { name, role, .. } = self;
        if role.has(right) {
            return None;
        }
        let sufficient: Vec<_> = Role::ALL
            .into_iter()
            .filter(|role| role.has(right))
            .map(Role::as_str)
            .collect();
        let sufficient = sufficient.join(" or ");
        Some(format!(
            "the token \"{name}\" has the role {role}, and this needs {sufficient}; an admin can \
             make one with `stagger token add`"
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn holder(role: Role, streams: &[&str]) -> TokenInfo {
        let streams = streams
            .iter()
            .map(|name| StreamName::parse_with_layer(name).unwrap())
            .collect();
        TokenInfo {
            role,
            streams,
            ..TokenInfo::initial_admin(TokenId(1))
        }
    }

    #[test]
    fn a_limit_covers_a_stream_and_its_layers_and_no_name_that_only_looks_alike() {
        let covers = |name| {
            holder(Role::Viewer, &["door"]).covers(&StreamName::parse_with_layer(name).unwrap())
        };
        assert_eq!(
            ["door", "door/sub", "door 2", "Door", "doo"].map(covers),
            [true, true, false, false, false]
        );
    }

    #[test]
    fn a_limit_that_would_not_hold_is_refused() {
        let is_valid = |role, streams| holder(role, streams).check(WallTime(0)).is_ok();
        assert!(is_valid(Role::Camera, &["a"]) && is_valid(Role::Operator, &["a", "b"]));
        for (role, streams) in [
            (Role::Camera, &[][..]),
            (Role::Camera, &["a", "b"]),
            (Role::Recovery, &[]),
            (Role::Admin, &["a"]),
            (Role::Node, &["a"]),
            (Role::Viewer, &["a/sub"]),
        ] {
            assert!(!is_valid(role, streams), "{role} {streams:?}");
        }
    }
}
