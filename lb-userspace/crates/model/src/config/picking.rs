//! Which of the keys that say where a new flow goes can stand together.

use lb_common::flow::Protocol;

use super::{Affinity, Pick, Service, Tracking};
use crate::problem::Problem;

impl Service {
    /// Whether a new flow may go elsewhere than its hash says. `max_load` does that by other means.
    pub fn picks(&self) -> bool {
        self.picking_key().is_some()
    }

    /// Whether picking goes by the backends' counts of flows.
    pub fn counts_loads(&self) -> bool {
        self.max_load.is_some() || self.pick == Pick::LeastFlows || self.limits_flows()
    }

    fn limits_flows(&self) -> bool {
        self.backends.iter().any(|backend| backend.max_flows.is_some())
    }

    /// The first key that makes the service pick, and its name in a message.
    fn picking_key(&self) -> Option<(&'static str, &'static str)> {
        if self.persistence.is_some() {
            Some(("persistence", "persistence"))
        } else if self.limits_flows() {
            Some(("backends", "a backend's max_flows"))
        } else if self.pick != Pick::Hash {
            Some(("pick", "a pick other than \"hash\""))
        } else if self.affinity == Affinity::Packet {
            Some(("affinity", "affinity = \"packet\""))
        } else if self.affinity == Affinity::Quic {
            Some(("affinity", "affinity = \"quic\""))
        } else {
            None
        }
    }

    /// The first contradiction among those keys, with the key that it is reported at.
    pub(super) fn picking_flaw(&self) -> Option<(&'static str, Problem)> {
        let (key, what) = self.picking_key()?;
        let flaw = |key, cause: String, help: &str| {
            Some((key, Problem::new(format!("service {} cannot have {cause}", self.name)).help(help)))
        };
        if self.affinity == Affinity::Packet {
            if self.vips.iter().any(|vip| vip.protocol == Protocol::Tcp) {
                let help = "add /udp to its VIPs, or give the TCP VIPs a service of their own";
                return flaw("affinity", "affinity = \"packet\" for TCP".into(), help);
            }
            if self.persistence.is_some() || self.limits_flows() || self.pick == Pick::LeastFlows {
                let other = if key == "pick" { "pick = \"least-flows\"" } else { what };
                let cause = format!("{other} with affinity = \"packet\", which has no flows");
                return flaw(key, cause, "remove one of the two");
            }
        } else if self.tracking == Tracking::None && !(key == "affinity" && self.quic_lb.is_some()) {
            return flaw(key, format!("{what} without tracking its flows"), "remove tracking = \"none\"");
        }
        if self.max_load.is_some() {
            let help = "remove max_load; pick = \"least-flows\" evens out loads too";
            return flaw("max_load", format!("both max_load and {what}"), help);
        }
        if self.pick == Pick::Hash {
            return None;
        }
        if self.affinity == Affinity::Client {
            let help = "to keep a client with its backend, use persistence = \"10m\" in its place";
            return flaw("affinity", format!("affinity = \"client\" with pick = \"{}\"", self.pick), help);
        }
        if self.pick == Pick::First && self.slow_start.is_some() {
            return flaw(
                "slow_start",
                "slow_start with pick = \"first\", which has no shares".into(),
                "remove one of the two",
            );
        }
        if self.second_chance {
            let cause = format!("a second chance with pick = \"{}\", which follows no slots", self.pick);
            return flaw("second_chance", cause, "remove one of the two");
        }
        None
    }
}
