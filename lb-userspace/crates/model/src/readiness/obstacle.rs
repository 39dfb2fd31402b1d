//! Why a node, or one of its services, cannot take new flows.

use std::fmt;

use serde::{Deserialize, Serialize};

/// For code and scripts to decide by. The names are in the API and the metrics, so they never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    /// By `lb node drain`.
    Drained,
    Starting,
    /// After SIGTERM, while VRRP moves the VIPs.
    Stopping,
    /// Every interface is down or missing.
    NoInterface,
    /// An interface that is up lacks the program, so its packets go to the host.
    NotAttached,
    /// Something else has changed the data path, and the daemon cannot put it right.
    Damaged,
    /// The link that a VIP is on is down, or the one to all the backends.
    LinkDown,
    /// The host should hold a VIP, and does not.
    NoAddress,
    /// The kernel refuses the route that would announce a VIP.
    NotAnnounced,
    /// The operator has left no backend in service.
    NoBackend,
    NoNextHop,
    /// The backends that can be reached have not passed their checks.
    BackendsDown,
    /// A backend could take flows, but the maps do not give it any yet.
    NoTable,
    /// NAT refuses most new flows, for want of ports or records.
    NatFull,
    /// One that only a newer daemon knows.
    #[serde(other)]
    Other,
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Obstacle {
    pub cause: Cause,
    /// For people.
    pub text: String,
}

impl Obstacle {
    pub fn new(cause: Cause, text: impl Into<String>) -> Self {
        Self { cause, text: text.into() }
    }
}

impl fmt::Display for Obstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}
