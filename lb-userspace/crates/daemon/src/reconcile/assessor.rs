//! Gathers the facts that readiness is worked out from, and logs when the answer changes.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;
use lb_dataplane::{DataPath, FlowCounts, Placed, Placement};
use lb_host::net::Topology;
use lb_host::net::address::HostAddress;
use lb_model::api::{Event, EventKind};
use lb_model::config::{Announce, Prefix};
use lb_model::plan::{Member, NatPlan, Pool, Pools};
use lb_model::readiness::{Cause, InterfaceFacts, NatCapacity, NodeFacts, Readiness, ServiceFacts, Subnet};
use lb_model::state::State;

use super::{Kernel, nat_room};
use crate::history;

/// What the maps hold.
#[derive(Clone, Copy)]
pub enum Tables<'a> {
    Current(&'a Placement),
    /// The last write failed, so packets still go by these.
    Outdated(&'a Placement),
}

pub struct Assessor {
    readiness: Arc<Readiness>,
    /// Until the first answer, those that the last process attracted.
    attracted: BTreeSet<Prefix>,
    subnets: Vec<Subnet>,
    forgets_old_links: bool,
    nat: NatCapacity,
}

impl Assessor {
    pub fn new(attracted: BTreeSet<Prefix>) -> Self {
        Self {
            readiness: Arc::new(Readiness::starting()),
            attracted,
            subnets: Vec::new(),
            forgets_old_links: false,
            nat: NatCapacity::default(),
        }
    }

    pub fn readiness(&self) -> &Arc<Readiness> {
        &self.readiness
    }

    /// Has the next `assess` forget the subnets of links that are deleted or no longer served. Until a reload says that
    /// this is meant, they count as down.
    pub fn forget_old_links(&mut self) {
        self.forgets_old_links = true;
    }

    /// Returns whether NAT has filled up for a service, or has room again.
    pub fn watch_nat(
        &mut self,
        pools: &Pools,
        placement: &Placement,
        data_path: &DataPath,
        plan: Option<&NatPlan>,
    ) -> bool {
        let short_of_ports = || {
            let usage = plan.and_then(|plan| nat_room::usage(pools, placement, data_path, plan));
            usage.map(|it| it.short_of_ports(pools)).unwrap_or_default()
        };
        let load = || nat_room::load(pools, placement, &data_path.maps);
        self.nat.sample_if_due(Instant::now(), load, short_of_ports)
    }

    /// `node` has the facts that only the reconciler knows. This adds those of the host.
    pub fn assess(
        &mut self,
        node: NodeFacts,
        state: &State,
        topology: &Topology,
        kernel: &Kernel,
        tables: Tables,
        refused_routes: &BTreeSet<Prefix>,
    ) {
        let config = state.config();
        let (Tables::Current(placement) | Tables::Outdated(placement)) = tables;
        self.follow_subnets(topology);
        let mut node = NodeFacts { attracted: self.attracted.clone(), nat_full: self.nat.full(), ..node };
        node.interfaces.extend(topology.attached_links().map(|link| InterfaceFacts {
            name: link.name.clone(),
            is_up: link.is_running,
            has_program: kernel.links.is_attached(link.index),
        }));
        if config.announce != Announce::Route {
            node.subnets.clone_from(&self.subnets);
        }
        if config.announce == Announce::Address {
            let held: BTreeSet<_> = topology.addresses.iter().map(HostAddress::ip).collect();
            // A wide prefix is never held, which matters only where a router would ask the link for it.
            let is_lacked = |vip: &Prefix| {
                let is_on_link = || self.subnets.iter().any(|it| Prefix::from(it.net).contains(*vip));
                vip.is_wide() && is_on_link() || vip.addresses().any(|address| !held.contains(&address))
            };
            node.lacked_vips = config.vip_prefixes().filter(is_lacked).collect();
        }
        let services = state.pools.iter().map(|pool| ServiceFacts {
            pool,
            has_table: placement.of(pool.key).is_some_and(|placed| match tables {
                Tables::Current(_) => placed.takes_flows(),
                Tables::Outdated(_) => feeds_working_backend(pool, placed),
            }),
        });
        let mut counts = None;
        let has_flows = |pool: &Pool, member: &Member| {
            let Some(placed) = placement.of(pool.key).and_then(|it| it.backend(member.backend.address))
            else {
                return false;
            };
            match counts.get_or_insert_with(|| count_flows(&kernel.data_path)) {
                Ok(counts) => counts.of(placed.id).live > 0,
                // Keeping the VIP breaks nothing, and the next sweep asks again.
                Err(_) => true,
            }
        };
        let mut readiness = Readiness::assess(&node, services, has_flows);
        readiness.note_refused_routes(refused_routes, &state.pools);
        if node.has_started {
            self.attracted.clone_from(readiness.vips());
        }
        if readiness != *self.readiness {
            log_changes(&self.readiness, &readiness, &state.pools);
            self.readiness = Arc::new(readiness);
        }
    }

    /// A link that is set down loses its IPv6 addresses, so the subnets of one that is not running are remembered.
    fn follow_subnets(&mut self, topology: &Topology) {
        let is_running = |name: &str| topology.links.iter().any(|link| link.name == name && link.is_running);
        self.subnets.retain(|it| !is_running(&it.interface));
        if std::mem::take(&mut self.forgets_old_links) {
            self.subnets.retain(|it| topology.served_links().any(|link| link.name == it.interface));
        }
        self.subnets.iter_mut().for_each(|it| it.is_up = false);
        for link in topology.served_links() {
            let own = topology.addresses.iter().filter(|it| it.ifindex == link.index && !it.is_vip());
            // A single address, such as VRRP adds, says nothing of where its packets come from.
            for net in own.map(|it| it.net.trunc()).filter(|net| net.prefix_len() < net.max_prefix_len()) {
                if !self.subnets.iter().any(|it| it.net == net && it.interface == link.name) {
                    self.subnets.push(Subnet { net, interface: link.name.clone(), is_up: link.is_running });
                }
            }
        }
    }
}

fn feeds_working_backend(pool: &Pool, placed: &Placed) -> bool {
    let tries_all = pool.tries_all();
    placed.join(pool).any(|(member, it)| it.slots > 0 && member.is_within_reach(&pool.service, tries_all))
}

fn count_flows(data_path: &DataPath) -> Result<FlowCounts> {
    // A packet that still reads the old table may begin a flow.
    data_path.maps.grace.wait()?;
    Ok(data_path.maps.count_flows(data_path.clock.now()?))
}

fn log_changes(before: &Readiness, now: &Readiness, pools: &Pools) {
    let of_node = |it: &Readiness| it.obstacle().filter(|_| it.is_node_at_fault()).map(|it| it.cause);
    match (of_node(before), now.obstacle()) {
        (_, Some(obstacle)) if now.is_node_at_fault() => {
            if !matches!(obstacle.cause, Cause::Starting | Cause::Stopping) {
                tracing::warn!(cause = %obstacle.cause, reason = obstacle.text, "this node is not serving");
                if of_node(before) != Some(obstacle.cause) {
                    history::record(Event::new(
                        EventKind::Readiness,
                        format!("this node is not serving: {obstacle}"),
                    ));
                }
            }
            return;
        }
        (None | Some(Cause::Starting), _) | (_, Some(_)) => {}
        (Some(_), None) => {
            tracing::info!("this node is serving again");
            history::record(Event::new(EventKind::Readiness, "this node is serving again"));
        }
    }
    for pool in pools.iter() {
        let service = &pool.service.name;
        let was = if before.is_node_at_fault() { None } else { before.obstacle_of(pool.key) };
        match (was, now.obstacle_of(pool.key)) {
            (_, Some(obstacle)) if was.is_none_or(|was| was.cause != obstacle.cause) => {
                tracing::warn!(%service, cause = %obstacle.cause, reason = obstacle.text, "not serving");
                history::record(Event::of_service(
                    EventKind::Readiness,
                    service,
                    format!("not serving: {obstacle}"),
                ));
            }
            (Some(_), None) => {
                tracing::info!(%service, "serving");
                history::record(Event::of_service(EventKind::Readiness, service, "serving"));
            }
            _ => {}
        }
    }
}
