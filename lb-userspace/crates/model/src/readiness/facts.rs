//! What readiness is worked out from, and the obstacle that each fact can be.

use std::collections::BTreeSet;

use ipnet::IpNet;
use rustc_hash::FxHashSet;

use super::{Cause, Obstacle};
use crate::config::{Mode, Prefix, Vip};
use crate::plan::{Exclusion, Member, Pool, PoolKey, Selection};
use crate::reason::ReasonKind;

#[derive(Default)]
#[expect(clippy::struct_excessive_bools, reason = "they are independent facts")]
pub struct NodeFacts {
    pub is_stopping: bool,
    pub is_drained: bool,
    /// Whether every backend has had its first results.
    pub has_started: bool,
    /// Whether it may have been cut off, and has yet to get its peers' flows.
    pub awaits_peers: bool,
    /// Whether the peers leave it no port of the shared NAT sources: in IPv4, and in IPv6.
    pub portless: [bool; 2],
    /// Those of the config that exist.
    pub interfaces: Vec<InterfaceFacts>,
    /// Why a part of the data path that something else has changed cannot be put back.
    pub damage: Option<String>,
    /// The services that NAT has no room for.
    pub nat_full: FxHashSet<PoolKey>,
    /// A VIP in one of these is found by ARP or neighbour discovery, and so only through that link.
    pub subnets: Vec<Subnet>,
    /// The VIPs that the host should hold, and lacks.
    pub lacked_vips: BTreeSet<Prefix>,
    /// The VIPs that the node has attracted until now.
    pub attracted: BTreeSet<Prefix>,
}

pub struct InterfaceFacts {
    pub name: String,
    pub is_up: bool,
    pub has_program: bool,
}

#[derive(Clone)]
pub struct Subnet {
    pub net: IpNet,
    pub interface: String,
    pub is_up: bool,
}

pub struct ServiceFacts<'a> {
    pub pool: &'a Pool,
    /// Whether the lookup table in the maps gives new flows to its backends.
    pub has_table: bool,
}

impl NodeFacts {
    /// One that holds for every service.
    pub(super) fn obstacle(&self) -> Option<Obstacle> {
        if self.is_stopping {
            return Some(Obstacle::new(Cause::Stopping, "stopping"));
        }
        if self.is_drained {
            return Some(Obstacle::new(Cause::Drained, "drained"));
        }
        if !self.has_started {
            return Some(Obstacle::new(Cause::Starting, "starting"));
        }
        if self.interfaces.iter().all(|it| !it.is_up) {
            return Some(Obstacle::new(Cause::NoInterface, "no interface is up"));
        }
        // A route is to the node as a whole, so it may bring packets to any of the interfaces.
        if let Some(bare) = self.interfaces.iter().find(|it| it.is_up && !it.has_program) {
            return Some(Obstacle::new(
                Cause::NotAttached,
                format!("the XDP program is not on {}", bare.name),
            ));
        }
        self.damage
            .as_ref()
            .map(|why| Obstacle::new(Cause::Damaged, format!("the data path is damaged: {why}")))
    }

    /// Only NAT can run out. In the other modes, a flow that finds no room is forwarded untracked.
    pub(super) fn lack_of_room(&self, pool: &Pool) -> Option<Obstacle> {
        let is_portless = |vip: &Vip| self.portless[usize::from(!vip.prefix().is_ipv4())];
        if pool.service.mode == Mode::Fullnat && pool.service.vips.iter().any(is_portless) {
            let text = "its peers may use all the NAT ports; give every node the same peers";
            return Some(Obstacle::new(Cause::NatFull, text));
        }
        if !(self.nat_full.contains(&pool.key) && pool.service.translates()) {
            return None;
        }
        Some(Obstacle::new(Cause::NatFull, "NAT has no port or record for most new flows"))
    }

    /// What keeps a VIP's packets from arriving.
    pub(super) fn obstacle_to(&self, vip: Prefix) -> Option<Obstacle> {
        let subnets = || self.subnets.iter().filter(|it| it.net.contains(&IpNet::from(vip)));
        if let Some(Subnet { interface, .. }) = subnets().next()
            && subnets().all(|it| !it.is_up)
        {
            return Some(Obstacle::new(Cause::LinkDown, format!("{interface}, the link of {vip}, is down")));
        }
        if self.lacked_vips.contains(&vip) {
            return Some(Obstacle::new(Cause::NoAddress, format!("this host cannot hold {vip}")));
        }
        None
    }
}

impl ServiceFacts<'_> {
    /// What keeps new flows from every backend.
    pub(super) fn obstacle(&self) -> Option<Obstacle> {
        let Pool { service, members, .. } = self.pool;
        let in_service = || members.iter().filter(|it| it.configured_exclusion().is_none());
        let selection = Selection::of(self.pool);
        let within_reach = || in_service().filter(|it| it.is_within_reach(service, selection.tries_all));
        if selection.is_handing_over || within_reach().any(|it| selection.reserve(it).is_none()) {
            let no_table = || Obstacle::new(Cause::NoTable, "its lookup table is not written yet");
            return if self.has_table { None } else { Some(no_table()) };
        }
        if let Some(too_few) = within_reach().find_map(|it| selection.reserve(it)) {
            return Some(Obstacle::new(Cause::BackendsDown, too_few.to_string()));
        }
        let troubles: Vec<_> = in_service().map(|it| (it, self.trouble_of(it))).collect();
        // A backend that can be reached and fails says more of the pool than one that cannot be reached.
        let telling = [Cause::BackendsDown, Cause::NoNextHop, Cause::LinkDown]
            .into_iter()
            .find_map(|cause| troubles.iter().find(|(_, trouble)| trouble.cause == cause));
        Some(match telling {
            Some((member, Obstacle { cause, text })) => Obstacle::new(
                *cause,
                format!("no backend can take new flows; {}: {text}", member.backend.address),
            ),
            None if members.is_empty() => Obstacle::new(Cause::NoBackend, "it has no backend"),
            None => Obstacle::new(Cause::NoBackend, "all its backends are drained or of weight 0"),
        })
    }

    /// Of a member that is not within reach.
    fn trouble_of(&self, member: &Member) -> Obstacle {
        if member.is_cut_off {
            return Obstacle::new(Cause::LinkDown, member.cut_off_reason().text());
        }
        let exclusion = member.observed_exclusion(&self.pool.service, false).unwrap_or(Exclusion::Pending);
        let cause = match &exclusion {
            Exclusion::NoNextHop(why) if why.kind() == ReasonKind::LinkDown => Cause::LinkDown,
            Exclusion::NoNextHop(_) | Exclusion::BehindGateway(_) | Exclusion::Resolving => Cause::NoNextHop,
            _ => Cause::BackendsDown,
        };
        Obstacle::new(cause, exclusion.to_string())
    }
}
