//! The policy by which a service picks the backends of its new flows.

use std::cmp::Reverse;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use bytemuck::Zeroable;
use lb_common::clock::Seconds;
use lb_common::flow::Address;
use lb_common::pick::{Method, Policy};

use super::{Member, Pool, Selection};
use crate::config::{Affinity, BackendAddress, Persistence, Pick, QuicLb, ServerId};

#[derive(Clone, Debug, PartialEq)]
pub struct Picking {
    /// Without what depends on ids and places, which the writer fills in.
    pub policy: Policy,
    /// The backends that take new flows, each with its weight.
    pub candidates: Vec<(BackendAddress, u32)>,
    /// The backend that is this host.
    pub own_backend: Option<BackendAddress>,
    /// With `quic_lb`. Of two that have one id, the first counts; deleted backends come last.
    pub servers: Vec<(BackendAddress, ServerId)>,
}

impl Picking {
    pub(super) fn new(pool: &Pool, selection: &Selection) -> Self {
        let service = &pool.service;
        let method = match service.pick {
            // Each packet has the same hash, so they take turns.
            Pick::Hash if service.affinity == Affinity::Packet => Method::ROUND_ROBIN,
            Pick::Hash => Method::HASH,
            Pick::RoundRobin => Method::ROUND_ROBIN,
            Pick::LeastFlows => Method::LEAST_FLOWS,
            Pick::First => Method::FIRST,
        };
        let mut members: Vec<_> = pool.members.iter().filter(|it| selection.takes_flows(it)).collect();
        if method == Method::FIRST {
            members.sort_by_key(|member| Reverse(member.backend.weight.0));
        }
        let weights =
            reduced(members.iter().map(|it| u32::from(it.backend.weight.0) * u32::from(it.ramp)).collect());
        let total_weight = weights.iter().sum();
        let stride = if total_weight as usize == weights.len() { 1 } else { stride(total_weight) };
        let (persistence, masks) =
            service.persistence.map_or(Zeroable::zeroed(), |it| (seconds(it), masks(it)));
        let quic_lb = service.quic_lb.map(QuicLb::layout).unwrap_or_default();
        let (listed, deleted): (Vec<_>, Vec<_>) = pool.members.iter().partition(|it| it.leaving.is_none());
        let server = |member: &Member| Some((member.backend.address, member.backend.server_id.clone()?));
        Self {
            servers: listed.into_iter().chain(deleted).filter_map(server).collect(),
            policy: Policy {
                method,
                total_weight,
                stride,
                persistence,
                masks,
                quic_lb,
                ..Zeroable::zeroed()
            },
            candidates: members.iter().map(|it| it.backend.address).zip(weights).collect(),
            own_backend: pool
                .members
                .iter()
                .find(|it| it.is_own_host())
                .map(|it: &Member| it.backend.address),
        }
    }
}

fn seconds(persistence: Persistence) -> Seconds {
    Seconds(persistence.timeout.as_secs_f64().ceil() as u32)
}

fn masks(Persistence { ipv4_prefix, ipv6_prefix, .. }: Persistence) -> [Address; 2] {
    let mask = |bits: u8| u128::MAX.checked_shl(128 - u32::from(bits)).unwrap_or(0);
    let ipv4 = IpAddr::from(Ipv4Addr::from_bits((mask(ipv4_prefix) >> 96) as u32));
    [ipv4.into(), Address::v6(&Ipv6Addr::from_bits(mask(ipv6_prefix)).octets())]
}

fn gcd(one: u32, other: u32) -> u32 {
    if other == 0 { one } else { gcd(other, one % other) }
}

/// The least weights in the same ratio, so that a round is short. Those whose sum would not fit are rounded.
fn reduced(weights: Vec<u32>) -> Vec<u32> {
    let common = weights.iter().copied().fold(0, gcd).max(1);
    let total: u64 = weights.iter().map(|&weight| u64::from(weight / common)).sum();
    let scale = (total >> 31) as u32 + 1;
    weights.into_iter().map(|weight| (weight / common).div_ceil(scale)).collect()
}

/// Steps of the golden ratio spread each backend's turns evenly over a round.
fn stride(total_weight: u32) -> u32 {
    let golden = (f64::from(total_weight) * 0.618_034).round() as u32;
    (golden..total_weight).find(|&stride| gcd(stride, total_weight) == 1).unwrap_or(1)
}

#[cfg(test)]
mod tests {
    use lb_common::pick::position;

    use super::*;

    #[test]
    fn any_round_of_turns_falls_on_each_place_once() {
        for total in 1..300 {
            let mut places: Vec<_> =
                (0..total).map(|turn| position(u64::from(turn) + 12_345, stride(total), total)).collect();
            places.sort_unstable();
            assert!(places.into_iter().eq(0..total), "{total}");
        }
    }

    #[test]
    fn weights_keep_their_ratio_and_fit() {
        assert_eq!(reduced(vec![200, 400, 1000]), [1, 2, 5]);
        let huge = reduced((0..4096).map(|index| 65_535 * 20 - index).chain([1]).collect());
        assert!(huge.iter().map(|&it| u64::from(it)).sum::<u64>() < 1 << 32 && huge[4096] == 1);
    }

    #[test]
    fn masks_keep_the_prefix() {
        let masks = |ipv4_prefix, ipv6_prefix| {
            masks(Persistence { ipv4_prefix, ipv6_prefix, ..Persistence::new(<_>::default()) })
                .map(|mask| IpAddr::from(mask).to_string())
        };
        assert_eq!(masks(20, 36), ["255.255.240.0", "ffff:ffff:f000::"]);
        assert_eq!(masks(0, 0), ["0.0.0.0", "::"]);
    }
}
