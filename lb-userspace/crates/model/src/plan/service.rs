//! What the maps should hold of one service.

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::sync::Arc;

use lb_common::backend::{FlowPolicy, Intake};
use lb_common::flow::Address;
use lb_common::path::{Encap, Path};
use lb_common::service::Settings;
use lb_common::{load, second_chance};

use super::{Health, Member, Past, Picking, Pool, PoolKey, Recipe, Selection};
use crate::config::{BackendAddress, Mode, OnDown, Prefix, Service, ServiceName, Vip, Weight, Wrapping};
use crate::hop::{Hop, Reach};
use crate::reason::Reason;

pub struct ServicePlan {
    pub key: PoolKey,
    pub name: ServiceName,
    pub vips: Vec<Vip>,
    pub settings: Settings,
    pub recipe: Recipe,
    /// Leave the table as it is, since results are still coming in.
    pub holds_table: bool,
    /// With `second_chance`: the earlier pools, and the present one as it would be with every backend up.
    pub past: Option<(Arc<Past>, Recipe)>,
    /// For a service that picks, or has peers among its backends.
    pub picking: Option<Picking>,
    pub backends: Vec<BackendPlan>,
}

pub struct BackendPlan {
    pub address: BackendAddress,
    pub weight: Weight,
    pub health: Health,
    pub flow_policy: FlowPolicy,
    pub is_draining: bool,
    pub path: Option<Path>,
    /// For `max_load`.
    pub quota: u64,
    pub intake: Intake,
    /// Zero for no limit.
    pub max_flows: u32,
}

impl ServicePlan {
    pub fn new(pool: &Pool, hash_key: &str) -> Self {
        let (service, selection) = (&*pool.service, Selection::of(pool));
        let Selection { tries_all, distrusts_checks, .. } = selection;
        let share = |member: &Member| {
            if selection.takes_flows(member) {
                f64::from(member.backend.weight.0) * f64::from(member.ramp)
            } else {
                0.0
            }
        };
        let per_share =
            service.max_load.map(|ratio| ratio / pool.members.iter().map(share).sum::<f64>().max(1.0));
        let backend = |member: &Member| BackendPlan {
            quota: per_share.map_or(0, |part| load::quota(part * share(member))),
            intake: selection.intake(member),
            max_flows: member.backend.max_flows.map_or(0, NonZeroU32::get),
            address: member.backend.address,
            weight: member.backend.weight,
            health: member.health,
            is_draining: member.is_draining(),
            flow_policy: match (member.health, &member.reach) {
                _ if member.drain.has_timed_out => FlowPolicy::End,
                // A backend that gets new flows must be allowed to keep them.
                _ if tries_all && member.exclusion(service, true).is_none() => FlowPolicy::Keep,
                // Its next hop may be missing only for a moment, and its failed checks count for nothing.
                (Health::Down, _) if distrusts_checks && member.configured_exclusion().is_none() => {
                    FlowPolicy::KeepTcp
                }
                (Health::Down, _) if service.on_down == OnDown::Reset => FlowPolicy::Reset,
                (Health::Down, _) | (_, Reach::Lost(_)) => FlowPolicy::KeepTcp,
                _ if member.is_bypassed => FlowPolicy::KeepTcp,
                _ => FlowPolicy::Keep,
            },
            path: member.hop(service).map(|hop| path(service, member.backend.address, hop)),
        };
        // A tunnel's packets reach a peer's host without passing its balancer.
        let has_peers = service.mode == Mode::L2 && pool.members.iter().any(|member| member.is_balancer);
        let configured = service.settings();
        // While results are still coming in, a client does better to try again.
        let settings = Settings { has_peers, rejects: configured.rejects && !pool.holds_table, ..configured };
        Self {
            key: pool.key,
            name: service.name.clone(),
            vips: service.vips.clone(),
            settings,
            picking: if settings.picks || has_peers { Some(Picking::new(pool, &selection)) } else { None },
            recipe: Recipe::new(&pool.service, &pool.members, hash_key, |member| {
                selection.takes_flows(member)
            }),
            holds_table: pool.holds_table,
            past: service
                .second_chance
                .then(|| (Arc::clone(&pool.past), Recipe::as_configured(service, hash_key))),
            backends: pool.members.iter().map(backend).collect(),
        }
    }
}

/// Why some packets may not reach a backend that is otherwise in order.
pub fn flaw(service: &Service, member: &Member) -> Option<String> {
    let hop = member.hop(service).filter(|hop| !hop.way.routing.is_own_host)?;
    let mut flaws: Vec<_> = hop.way.routing.caveats.iter().map(ToString::to_string).collect();
    let room = path(service, member.backend.address, hop).mtu;
    if room < 1280 && service.vips.iter().any(|vip| !vip.prefix().is_ipv4()) {
        let more = 1280 - room;
        flaws.push(format!(
            "its path carries packets of {room} bytes, and IPv6 needs 1280; raise the path's MTU by {more}"
        ));
    }
    if flaws.is_empty() { None } else { Some(flaws.join("; ")) }
}

/// A backend's reach, unless it is this host and the service cannot use that.
pub fn reach_for(service: &Service, reach: Reach, holds: impl Fn(IpAddr) -> bool) -> Reach {
    if reach.hop().is_some_and(|hop| hop.way.routing.is_own_host) {
        own_host_flaw(service, holds).map_or(reach, Reach::Lost)
    } else {
        reach
    }
}

/// Why this host cannot be a backend of the service. `holds` tells whether it has an address.
pub fn own_host_flaw(service: &Service, holds: impl Fn(IpAddr) -> bool) -> Option<Reason> {
    let why = if service.translates() {
        format!("mode \"{}\" never sees the host's own replies", service.mode)
    } else if service.second_chance {
        "a second chance needs the agent, which cannot share its interface".to_owned()
    } else {
        let is_held = |prefix: Prefix| holds(prefix.first_host()) && prefix.addresses().all(&holds);
        let lacked = service.vips.iter().map(Vip::prefix).find(|&prefix| !is_held(prefix))?;
        format!("the host does not hold the VIP {lacked}")
    };
    Some(Reason::other(format!("it is an address of this host, and {why}")))
}

/// With the port that the path has.
fn encap(service: &Service, BackendAddress { ip, port }: BackendAddress) -> (Encap, u16) {
    match (service.wrapping(), ip) {
        _ if service.translates() => (Encap::NAT, port.map_or(0, std::num::NonZeroU16::get)),
        (Wrapping::Nothing, _) => (Encap::NOTHING, 0),
        (Wrapping::Ipip, IpAddr::V4(_)) => (Encap::IPV4, 0),
        (Wrapping::Ipip, IpAddr::V6(_)) => (Encap::IPV6, 0),
        (Wrapping::Gue { port }, IpAddr::V4(_)) => (Encap::GUE_IPV4, port),
        (Wrapping::Gue { port }, IpAddr::V6(_)) => (Encap::GUE_IPV6, port),
    }
}

/// The most that a packet grows by on its way to the backend.
pub fn overhead(service: &Service, backend: BackendAddress) -> u32 {
    let chances = if service.second_chance { second_chance::max_len(backend.ip.is_ipv4()) as u32 } else { 0 };
    u32::from(encap(service, backend).0.overhead()) + chances
}

fn path(service: &Service, address: BackendAddress, hop: &Hop) -> Path {
    if hop.way.routing.is_own_host {
        return Path {
            encap: Encap::OWN_HOST,
            destination: address.ip.into(),
            ..bytemuck::Zeroable::zeroed()
        };
    }
    let ((encap, port), backend) = (encap(service, address), address.ip);
    let sum = |ip: IpAddr| match ip {
        IpAddr::V4(ip) => (ip.to_bits() >> 16) + (ip.to_bits() & 0xffff),
        IpAddr::V6(ip) => ip.segments().into_iter().map(u32::from).sum(),
    };
    Path {
        macs: bytemuck::cast([hop.mac.0, hop.way.asker.mac.0]),
        vlan: hop.way.vlan,
        encap,
        ifindex: hop.way.ifindex,
        mtu: hop.mtu.min(u16::MAX.into()).saturating_sub(overhead(service, address)),
        address_sum: sum(hop.way.source) + sum(backend),
        port,
        history: 0,
        source: Address::from(hop.way.source),
        destination: Address::from(backend),
    }
}
