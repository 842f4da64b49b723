//! Who may do what: the roles of tokens, and their limits.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::types::name::reverses_text;
use crate::{Invalid, StreamName, TokenId, WallTime};

const LONGEST_NAME: usize = 64;
const MOST_STREAMS: usize = 200;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Admin,
    Operator,
    Viewer,
    Camera,
    Node,
    Monitor,
    /// A scheduler that has lost its catalog. Nobody can be given a token of this role.
    Recovery,
}

/// What a call or a route needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Right {
    /// Reading the description of the API.
    Describe,
    Status,
    View,
    /// Sending frames to a gateway, which can only add them to what is there.
    Append,
    /// What operators and nodes both do: writing straight to the disks, holding footage, turning a camera.
    Record,
    Operate,
    Administer,
    /// The calls between nodes, which carry cameras' passwords.
    Join,
    /// Reading the sealed copies of the catalog from the disks.
    Recover,
}

impl Role {
    /// Those that a token can be made with.
    pub const ALL: [Self; 6] = [
        Self::Admin,
        Self::Operator,
        Self::Viewer,
        Self::Camera,
        Self::Node,
        Self::Monitor,
    ];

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

    pub fn word(self) -> &'static str {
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
        f.write_str(self.word())
    }
}

impl FromStr for Role {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let known = Self::ALL
            .into_iter()
            .chain([Self::Recovery])
            .find(|role| role.word().eq_ignore_ascii_case(text.trim()));
        known.ok_or_else(|| {
            Invalid(format!(
                "a role is one of {}",
                Self::ALL.map(Self::word).join(", ")
            ))
        })
    }
}

/// All that is known of a token but its secret.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holder {
    pub id: TokenId,
    pub name: String,
    pub role: Role,
    /// None means all. Each includes its layers.
    pub streams: Vec<StreamName>,
    pub expires: Option<WallTime>,
}

impl Holder {
    /// The token that a cluster is founded with.
    pub fn founder(id: TokenId) -> Self {
        Self {
            id,
            name: "admin".into(),
            role: Role::Admin,
            streams: Vec::new(),
            expires: None,
        }
    }

    /// The token that follows from the key to the catalog's copies.
    pub fn recovery() -> Self {
        Self {
            name: "(recovery)".into(),
            role: Role::Recovery,
            ..Self::founder(TokenId(u64::MAX))
        }
    }

    /// The rules for a new token.
    pub fn check(&self, now: WallTime) -> Result<(), Invalid> {
        // The audit log puts its own remarks in brackets.
        let is_plain = |c: char| !c.is_control() && !reverses_text(c) && !"()".contains(c);
        let fault = match (self.role, self.streams.len()) {
            _ if !(1..=LONGEST_NAME).contains(&self.name.chars().count())
                || !self.name.chars().all(is_plain)
                || self.name.trim() != self.name =>
            {
                "a token's name is one line of up to 64 characters, with no brackets; choose one such as front-desk"
            }
            _ if self.has_expired(now) => "the token would have expired already; give a later time",
            (Role::Recovery, _) => "that role is only for schedulers; choose another",
            (Role::Camera, 0 | 2..) => "a camera's token is for one stream; give one --stream",
            (Role::Admin | Role::Node, 1..) => {
                "an admin's or a node's token reaches every stream; leave out --stream, or choose the role operator"
            }
            (_, count) if count > MOST_STREAMS => {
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

    pub fn covers(&self, stream: &StreamName) -> bool {
        self.streams.is_empty() || self.streams.contains(&stream.family())
    }

    /// Why it lacks `right`, if it does.
    pub fn lack(&self, right: Right) -> Option<String> {
        let Self { name, role, .. } = self;
        (!role.has(right)).then(|| {
            let enough: Vec<_> = Role::ALL.into_iter().filter(|role| role.has(right)).map(Role::word).collect();
            format!("the token \"{name}\" has the role {role}, and this needs {}; an admin can make one with `stagger token add`", enough.join(" or "))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn holder(role: Role, streams: &[&str]) -> Holder {
        let streams = streams
            .iter()
            .map(|name| StreamName::or_layer(name).unwrap())
            .collect();
        Holder {
            role,
            streams,
            ..Holder::founder(TokenId(1))
        }
    }

    #[test]
    fn a_limit_covers_a_stream_and_its_layers_and_no_name_that_only_looks_alike() {
        let covers =
            |name| holder(Role::Viewer, &["door"]).covers(&StreamName::or_layer(name).unwrap());
        assert_eq!(
            ["door", "door/sub", "door 2", "Door", "doo"].map(covers),
            [true, true, false, false, false]
        );
    }

    #[test]
    fn a_limit_that_would_not_hold_is_refused() {
        let is_sound = |role, streams| holder(role, streams).check(WallTime(0)).is_ok();
        assert!(is_sound(Role::Camera, &["a"]) && is_sound(Role::Operator, &["a", "b"]));
        for (role, streams) in [
            (Role::Camera, &[][..]),
            (Role::Camera, &["a", "b"]),
            (Role::Recovery, &[]),
            (Role::Admin, &["a"]),
            (Role::Node, &["a"]),
            (Role::Viewer, &["a/sub"]),
        ] {
            assert!(!is_sound(role, streams), "{role} {streams:?}");
        }
    }
}
