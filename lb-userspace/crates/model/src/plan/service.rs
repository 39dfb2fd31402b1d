//! What the maps should hold of one service.

use std::net::IpAddr;
use std::sync::Arc;

use lb_common::backend::FlowPolicy;
use lb_common::flow::Address;
use lb_common::path::{Encap, Path};
use lb_common::service::Settings;
use lb_common::{load, second_chance};

use super::{Health, Member, Past, Pool, PoolKey, Recipe};
use crate::config::{BackendAddress, OnDown, Service, ServiceName, Vip, Weight, Wrapping};
use crate::hop::{Hop, Reach};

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
}

impl ServicePlan {
    pub fn new(pool: &Pool, hash_key: &str) -> Self {
        let (service, tries_all) = (&*pool.service, pool.tries_all());
        let distrusts_checks = pool.distrusts_checks();
        let share = |member: &Member| {
            if member.exclusion(service, tries_all).is_none() {
                f64::from(member.backend.weight.0) * f64::from(member.ramp)
            } else {
                0.0
            }
        };
        let per_share =
            service.max_load.map(|ratio| ratio / pool.members.iter().map(share).sum::<f64>().max(1.0));
        let backend = |member: &Member| BackendPlan {
            quota: per_share.map_or(0, |part| load::quota(part * share(member))),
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
        Self {
            key: pool.key,
            name: service.name.clone(),
            vips: service.vips.clone(),
            settings: service.settings(),
            recipe: Recipe::new(&pool.service, &pool.members, hash_key, |member| {
                member.exclusion(service, tries_all).is_none()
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
    let hop = member.hop(service)?;
    let mut flaws: Vec<_> = hop.way.routing.caveats.iter().map(ToString::to_string).collect();
    let room = path(service, member.backend.address, hop).mtu;
    if room < 1280 && service.vips.iter().any(|vip| vip.address.is_ipv6()) {
        let more = 1280 - room;
        flaws.push(format!(
            "its path carries packets of {room} bytes, and IPv6 needs 1280; raise the path's MTU by {more}"
        ));
    }
    if flaws.is_empty() { None } else { Some(flaws.join("; ")) }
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
