//! Turns a scheduler, with its flags, weights, thresholds and persistence, into the keys that say where a flow goes.

use std::num::NonZeroU32;

use lb_common::flow::Protocol;
use lb_model::config::{Affinity, Config, Keyword, Persistence, Pick, Service, Weight};

use rustc_hash::FxHashSet;

use super::within_limit;
use crate::import::ipvs::{Netmask, RealServer, Scheduler, VirtualServer};
use crate::import::notes::{Change, Notes};

/// `servers` are in the order of the service's backends.
pub fn choose(
    service: &mut Service,
    server: &VirtualServer,
    servers: &[&RealServer],
    accepted: &[Change],
    notes: &mut Notes,
) {
    (service.pick, service.affinity) = scheduler(server, accepted, notes);
    match &server.persistence {
        Some((_, line)) if accepted.contains(&Change::Persistence) => {
            notes.needs_consent(line, Change::Persistence);
            if let Some((_, line)) = &server.netmask {
                notes.changed(line, "the netmask is left out: affinity goes by the client's whole address");
            }
            if service.pick != Pick::Hash {
                notes.changed(
                    &server.scheduler.1,
                    "with affinity = \"client\", lb picks by hash, not by turn or load",
                );
            }
            (service.pick, service.affinity) = (Pick::Hash, Affinity::Client);
        }
        _ => service.persistence = persistence(server, servers, notes),
    }
    one_packet(service, server, notes);
    set_weights(service, server.scheduler.0, servers, notes);
    set_limits(service, server, servers, notes);
    if service.pick == Pick::First {
        note_ties(service, servers, notes);
    }
}

fn scheduler(server: &VirtualServer, accepted: &[Change], notes: &mut Notes) -> (Pick, Affinity) {
    let (scheduler, line) = &server.scheduler;
    let word = scheduler.word();
    let pick = match scheduler {
        Scheduler::Rr | Scheduler::Wrr => Pick::RoundRobin,
        Scheduler::Lc | Scheduler::Wlc => Pick::LeastFlows,
        Scheduler::Sed | Scheduler::Nq | Scheduler::Twos => {
            notes.changed(line, format!("scheduler {word} becomes least-flows, which is wlc"));
            Pick::LeastFlows
        }
        Scheduler::Sh | Scheduler::Mh => {
            notes.changed(line, format!("scheduler {word} becomes maglev, whose hash picks other backends"));
            return (Pick::Hash, if server.hashes_port { Affinity::Flow } else { Affinity::Client });
        }
        Scheduler::Fo | Scheduler::Ovf if !accepted.contains(&Change::Scheduler) => Pick::First,
        Scheduler::Fo | Scheduler::Ovf | Scheduler::Dh | Scheduler::Lblc | Scheduler::Lblcr => {
            notes.needs_consent(line, Change::Scheduler);
            Pick::Hash
        }
    };
    (pick, Affinity::Flow)
}

fn persistence(server: &VirtualServer, servers: &[&RealServer], notes: &mut Notes) -> Option<Persistence> {
    let (timeout, line) = server.persistence.as_ref()?;
    let mut persistence = Persistence::new(within_limit(*timeout, line, notes));
    match &server.netmask {
        Some((Netmask::V4(mask), line)) => {
            let length = mask.to_bits().leading_ones();
            if length != mask.to_bits().count_ones() {
                notes.changed(line, format!("the netmask becomes /{length}: lb takes only prefixes"));
            }
            persistence.ipv4_prefix = length as u8;
        }
        Some((Netmask::V6(length), _)) => persistence.ipv6_prefix = *length,
        None => {}
    }
    if server.addresses.len() > 1 {
        notes.changed(
            line,
            "a client gets one backend for the whole group, and in IPVS one for each address and port",
        );
    }
    for line in servers.iter().filter_map(|real| real.inhibited.as_ref()) {
        let reason = "a failed backend loses its persistent clients; in IPVS it kept them, unless \
                      expire_quiescent_template was set";
        notes.changed(line, reason);
    }
    Some(persistence)
}

/// A hash and persistence both send a client's datagrams to one backend anyway.
fn one_packet(service: &mut Service, server: &VirtualServer, notes: &mut Notes) {
    let Some(line) = &server.one_packet else { return };
    if server.protocol != Protocol::Udp {
        return notes.ignored(line, "ops is only for UDP");
    }
    if service.pick == Pick::Hash || service.persistence.is_some() {
        return;
    }
    if service.pick == Pick::LeastFlows {
        notes.changed(line, "with ops there are no flows to count, so the scheduler becomes round-robin");
        service.pick = Pick::RoundRobin;
    }
    service.affinity = Affinity::Packet;
}

fn set_weights(service: &mut Service, scheduler: Scheduler, servers: &[&RealServer], notes: &mut Notes) {
    let regular = service.backends.iter().zip(servers).filter(|(backend, _)| !backend.backup);
    let weights: Vec<_> = regular.map(|(_, real)| u64::from(real.weight.0)).collect();
    let (most, limit) = (weights.iter().copied().max().unwrap_or(0), u64::from(u16::MAX));
    let are_equal = weights.iter().all(|weight| [0, most].contains(weight));
    let divisor = if most > limit { weights.iter().copied().fold(0, greatest_common_divisor) } else { 1 };
    for (backend, real) in service.backends.iter_mut().zip(servers).filter(|(backend, _)| !backend.backup) {
        let (given, line) = (u64::from(real.weight.0), &real.weight.1);
        let weight = if matches!(scheduler, Scheduler::Rr | Scheduler::Lc) && !are_equal {
            if given > 1 {
                notes.ignored(
                    line,
                    format!("the weight becomes 1, since scheduler {} ignores weights", scheduler.word()),
                );
            }
            given.min(1)
        } else if most / divisor > limit {
            let scaled = (given * limit).div_ceil(most);
            if scaled != given {
                notes.changed(
                    line,
                    format!("the weight becomes {scaled}: the weights are scaled to at most {limit}"),
                );
            }
            scaled
        } else {
            given / divisor
        };
        backend.weight = Weight(weight as u16);
    }
}

fn greatest_common_divisor(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { greatest_common_divisor(b, a % b) }
}

fn set_limits(service: &mut Service, server: &VirtualServer, servers: &[&RealServer], notes: &mut Notes) {
    // ovf counts established TCP connections, and passes a server over once it has more than its weight.
    let overflows = server.scheduler.0 == Scheduler::Ovf
        && service.pick == Pick::First
        && server.protocol == Protocol::Tcp;
    let tracked = Config::default().capacity.max_flows;
    for (backend, real) in service.backends.iter_mut().zip(servers) {
        if overflows {
            backend.max_flows = NonZeroU32::new(real.weight.0.saturating_add(1));
        }
        match &real.upper_threshold {
            Some((_, line)) if service.affinity == Affinity::Packet => {
                notes.ignored(line, "with ops there are no connections for a threshold to count");
            }
            Some((upper, line)) => {
                backend.max_flows = Some(backend.max_flows.map_or(*upper, |limit| limit.min(*upper)));
                let reason = "the threshold becomes max_flows, which counts no closed flows, and takes \
                              a new flow as soon as one ends";
                notes.changed(line, reason);
            }
            None => {}
        }
        if let Some((_, line)) = &real.lower_threshold {
            notes.changed(line, "the lower threshold is left out: max_flows has none");
        }
        // A limit above what the whole node tracks is never reached.
        backend.max_flows.take_if(|limit| limit.get() > tracked);
    }
}

fn note_ties(service: &Service, servers: &[&RealServer], notes: &mut Notes) {
    let mut seen = FxHashSet::default();
    for (backend, real) in service.backends.iter().zip(servers) {
        if !backend.backup && backend.weight.0 > 0 && !seen.insert(backend.weight.0) {
            let reason = "of servers with one weight, IPVS prefers the last to come up, and lb does \
                          not; give each its own";
            notes.changed(&real.weight.1, reason);
        }
    }
}
