//! What merges packets before generic XDP sees them. A merged packet fits no path to a backend, so uploads stall.
//!
//! The kernel skips GRO on the interface that has the program, but not on the ports of a bridge, the members of a bond
//! or the interface beneath a VLAN.

use super::card::Nic;
use super::finding::{Finding, Severity};
use super::peer::Peer;
use crate::net::Link;
use crate::net::ethtool::Features;

/// The offloads, as `ethtool -K` names them. The kernel turns LRO off by itself, all the way down.
pub const OFFLOADS: [&str; 2] = ["gro", "rx-gro-hw"];
/// Finding a veth's peer is slow, and a bridge may have hundreds.
const MAX_PEERS: usize = 16;

/// The interfaces whose frames reach this one, at any depth.
pub fn beneath<'a>(link: &Link, all: &'a [Link]) -> Vec<&'a Link> {
    let is_next = |it: &&Link| {
        it.controller == Some(link.index) || link.lower.is_some_and(|lower| lower.index == it.index)
    };
    all.iter().filter(is_next).flat_map(|it| std::iter::once(it).chain(beneath(it, all))).collect()
}

/// The kernel's name for one of `OFFLOADS`.
pub fn feature(offload: &str) -> &str {
    if offload == "gro" { "rx-gro" } else { offload }
}

/// Those of `OFFLOADS` that merge packets on this interface. Only one that receives by itself does: a bond, a bridge or a
/// VLAN merely has the flag.
pub fn active(link: &Link, all: &[Link], features: &Features) -> Vec<&'static str> {
    let has_generic_program = link.xdp.is_some_and(|it| !it.is_native);
    if has_generic_program || !beneath(link, all).is_empty() {
        return Vec::new();
    }
    OFFLOADS.into_iter().filter(|offload| features.on.contains(feature(offload))).collect()
}

/// Whether this is a veth whose peer sends through XDP. It takes those frames only with GRO on.
pub fn needs_gro(link: &Link) -> bool {
    link.peer
        .and_then(|end| Peer::read(end).ok())
        .is_some_and(|peer| peer.link.xdp.is_some_and(|it| it.is_native))
}

const STALLS: &str = "generic XDP sees packets that are too big to forward, so uploads stall";

/// For an interface that runs a balancer in generic mode. `all` are this namespace's interfaces.
pub fn examine(nic: &Nic, all: &[Link]) -> Vec<Finding> {
    let (name, lower) = (&nic.link.name, beneath(&nic.link, all));
    let mut findings = Vec::new();
    for link in &lower {
        let features = Features::of(&link.name).unwrap_or_default();
        for offload in active(link, all, &features) {
            let what = format!("{}, beneath {name}, merges packets", link.name);
            let finding = Finding::fault("gro", what).because(STALLS);
            findings.push(if !features.changeable.contains(feature(offload)) {
                finding.help(format!("its driver cannot turn {offload} off; do that on the hypervisor"))
            } else if needs_gro(link) {
                finding.help("its peer's XDP program needs GRO there; run that program in generic mode")
            } else {
                finding.fix(format!("ethtool -K {} {offload} off", super::finding::word(&link.name)))
            });
        }
    }
    // Not every port of a bridge need lead to clients.
    findings.extend(unsegmented(Severity::Fault, name, &[&nic.link]));
    findings.extend(unsegmented(Severity::Warning, name, &lower));
    if lower.is_empty() && ["802.1Q VLAN Support", "ipvlan", "macvlan"].contains(&nic.driver.as_str()) {
        findings.push(
            Finding::warning(
                "gro",
                format!("the interface beneath {name} is out of sight, and may merge packets"),
            )
            .because(format!("if it does, {STALLS}"))
            .help("where it is, run `ethtool -K PARENT gro off`"),
        );
    }
    findings
}

/// A veth hands over what its peer's stack has not cut into segments, with or without GRO.
fn unsegmented(severity: Severity, name: &str, links: &[&Link]) -> Option<Finding> {
    let peers =
        links.iter().filter_map(|link| link.peer).take(MAX_PEERS).filter_map(|end| Peer::read(end).ok());
    let senders = peers.filter(|peer| peer.features.on.contains("tx-tcp-segmentation"));
    let fix: Vec<_> = senders.map(|peer| peer.command("ethtool -K", "tso off")).collect();
    let what = format!("a veth's peer sends {name} packets that it has not cut into segments");
    (!fix.is_empty()).then(|| Finding { fix, ..Finding::new(severity, "gro", what).because(STALLS) })
}
