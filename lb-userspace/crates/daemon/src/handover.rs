//! The time between SIGTERM and detaching, in which VRRP moves the VIPs to another node.
//!
//! lb cannot remove a VIP that keepalived holds, and without the program the host would reset the VIP's connections. So it
//! fails `/readyz`, and goes on forwarding until the VIPs have gone.

use std::time::{Duration, Instant};

use lb_model::config::{Announce, PrefixSet};

use crate::reconcile::Reconciler;

/// The example `keepalived.conf` takes about 7 s. With no other node to take the VIPs, they never go.
const TIMEOUT: Duration = Duration::from_secs(15);
/// If nothing has asked for `/readyz` in this time, nothing is watching it.
const WATCH_GAP: Duration = Duration::from_secs(10);

pub struct Handover {
    deadline: Instant,
}

/// Whether something, such as keepalived, keeps asking for `/readyz`.
pub fn is_watched(last_readyz: Option<Instant>) -> bool {
    last_readyz.is_some_and(|at| at.elapsed() < WATCH_GAP)
}

impl Handover {
    /// None if there is nothing to wait for.
    pub fn begin(reconciler: &mut Reconciler, last_readyz: Option<Instant>) -> Option<Self> {
        if !(is_watched(last_readyz) && holds_foreign_vip(reconciler)) {
            return None;
        }
        tracing::info!(
            "failing /readyz, and forwarding for up to {TIMEOUT:?} until the VIPs have left this host"
        );
        reconciler.set_stopping();
        Some(Self { deadline: Instant::now() + TIMEOUT })
    }

    pub fn has_ended(&self, reconciler: &Reconciler) -> bool {
        if !holds_foreign_vip(reconciler) {
            return true;
        }
        let is_late = Instant::now() >= self.deadline;
        if is_late {
            tracing::warn!("a VIP is still on this host, which will reset its connections");
        }
        is_late
    }
}

/// Whether the host has a VIP that lb did not add.
fn holds_foreign_vip(reconciler: &Reconciler) -> bool {
    let config = reconciler.state().config();
    let vips: PrefixSet = config.vip_prefixes().collect();
    config.announce == Announce::None
        && reconciler.topology().addresses.iter().any(|it| !it.is_vip() && vips.contains(it.ip()))
}
