//! The one answer to "can this node serve this VIP?". Routes, `/readyz`, systemd's status line, the metrics, `lb status`
//! and `lb doctor` all show it. Uses `plan`.
//!
//! Another reason not to serve is a [`Cause`], a field of [`NodeFacts`] or [`ServiceFacts`], and a test in that type's
//! `obstacle`.

mod capacity;
mod facts;
mod obstacle;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;

pub use self::capacity::{NatCapacity, NatLoad, NatUsage};
pub use self::facts::{InterfaceFacts, NodeFacts, ServiceFacts, Subnet};
pub use self::obstacle::{Cause, Obstacle};
use crate::config::{Prefix, Vip};
use crate::plan::{Member, Pool, PoolKey, Pools};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Readiness {
    node: Option<Obstacle>,
    /// Whether the node's obstacle is its own, and not that of its services.
    is_node_at_fault: bool,
    services: FxHashMap<PoolKey, Obstacle>,
    vips: BTreeSet<Prefix>,
    /// Those that would be among `vips` if they had a route.
    unrouted: BTreeSet<Prefix>,
    awaits_flows: bool,
}

impl Readiness {
    /// `has_flows` tells whether a backend has live flows. That is costly to know, so it is asked only if it decides.
    pub fn assess<'a>(
        node: &NodeFacts,
        services: impl IntoIterator<Item = ServiceFacts<'a>>,
        mut has_flows: impl FnMut(&Pool, &Member) -> bool,
    ) -> Self {
        if let Some(obstacle) = node.obstacle() {
            return Self::of_node(obstacle);
        }
        let (mut readiness, mut unserved, mut first) = (Self::default(), Vec::new(), None);
        for service in services {
            let (pool, of_pool) =
                (service.pool, service.obstacle().or_else(|| node.lack_of_room(service.pool)));
            let mut of_vip = None;
            for vip in pool.service.vips.iter().map(Vip::prefix) {
                match (node.obstacle_to(vip), &of_pool) {
                    (Some(obstacle), _) => _ = of_vip.get_or_insert(obstacle),
                    (None, Some(_)) => unserved.push((vip, pool)),
                    (None, None) => _ = readiness.vips.insert(vip),
                }
            }
            if let Some(obstacle) = of_vip.or(of_pool) {
                first.get_or_insert(pool);
                readiness.services.insert(pool.key, obstacle);
            }
        }
        // A service that takes no new flows may still carry some, which would break if its VIP went.
        for (vip, pool) in unserved {
            let mut working = pool.members.iter().filter(|it| it.may_carry_flows(&pool.service));
            if node.attracted.contains(&vip)
                && !readiness.vips.contains(&vip)
                && working.any(|member| has_flows(pool, member))
            {
                readiness.vips.insert(vip);
                readiness.awaits_flows = true;
            }
        }
        if let Some(pool) = first {
            readiness.stop_node_if_it_serves_nothing(pool);
        }
        if node.awaits_peers && readiness.node.is_none() {
            return Self::of_node(Obstacle::new(Cause::Starting, "waiting for its peers' flows"));
        }
        readiness
    }

    /// Routes follow from `assess`, so one that the kernel refuses is known only afterwards.
    pub fn note_refused_routes(&mut self, refused: &BTreeSet<Prefix>, pools: &Pools) {
        self.unrouted = self.vips.extract_if(.., |vip| refused.contains(vip)).collect();
        let mut first = None;
        for pool in pools.iter() {
            if let Some(vip) = pool.service.vips.iter().find(|it| self.unrouted.contains(&it.prefix())) {
                let text = format!("the kernel refuses the route that announces {}", vip.prefix());
                self.services.entry(pool.key).or_insert(Obstacle::new(Cause::NotAnnounced, text));
                first.get_or_insert(pool);
            }
        }
        if let Some(pool) = first {
            self.stop_node_if_it_serves_nothing(pool);
        }
    }

    /// A node that can serve anything must not be taken out for the rest. `pool` is one that has an obstacle.
    fn stop_node_if_it_serves_nothing(&mut self, pool: &Pool) {
        if !self.vips.is_empty() {
            return;
        }
        let Obstacle { cause, text } = &self.services[&pool.key];
        let others = match self.services.len() - 1 {
            0 => String::new(),
            others => format!(" (and {others} more)"),
        };
        self.node = Some(Obstacle::new(*cause, format!("service {}{others}: {text}", pool.service.name)));
    }

    /// Of a daemon that has no facts yet.
    pub fn starting() -> Self {
        Self::assess(&NodeFacts::default(), [], |_, _| false)
    }

    fn of_node(obstacle: Obstacle) -> Self {
        Self { node: Some(obstacle), is_node_at_fault: true, ..Self::default() }
    }

    /// Why this node should get no traffic at all.
    pub fn obstacle(&self) -> Option<&Obstacle> {
        self.node.as_ref()
    }

    /// Whether the node's obstacle would hold whatever its services were.
    pub fn is_node_at_fault(&self) -> bool {
        self.is_node_at_fault
    }

    /// Why this node should get no new flows of a service.
    pub fn obstacle_of(&self, pool: PoolKey) -> Option<&Obstacle> {
        if self.is_node_at_fault { self.obstacle() } else { self.services.get(&pool) }
    }

    /// The addresses and prefixes whose traffic this node should attract.
    pub fn vips(&self) -> &BTreeSet<Prefix> {
        &self.vips
    }

    /// Those, and the ones that lack only their route.
    pub fn wanted_routes(&self) -> BTreeSet<Prefix> {
        &self.vips | &self.unrouted
    }

    /// Whether one of those stays only until some flows have ended.
    pub fn awaits_flows(&self) -> bool {
        self.awaits_flows
    }

    /// One line on the whole node. `pools` are those that were assessed.
    pub fn summary<'a>(&self, mut pools: impl ExactSizeIterator<Item = &'a Pool>) -> String {
        if let Some(obstacle) = &self.node {
            return format!("not serving: {obstacle}");
        }
        let all = crate::problem::count(pools.len(), "service");
        let served = pools.len() - self.services.len();
        match pools.find_map(|pool| Some((&pool.service.name, self.services.get(&pool.key)?))) {
            Some((name, obstacle)) => format!("serving {served} of {all}; not {name}: {obstacle}"),
            None => format!("serving {all}"),
        }
    }
}
