//! What loses or slows frames on an interface that has taken the program.

use lb_model::problem::printable;

use super::card::Nic;
use super::finding::{Finding, Severity};
use super::peer::Peer;
use crate::net::Link;

/// For an interface that has just taken the program natively. Nothing else shows these losses, as health checks
/// are not sent by XDP.
pub fn warn_of_lost_frames(link: &Link, is_agent: bool) {
    let loses = |it: &Finding| it.severity != Severity::Unchecked && !["link", "queues"].contains(&it.check);
    for finding in hazards_for(is_agent, &Nic::of(link)).into_iter().filter(loses) {
        let (reason, help) =
            (finding.why.as_deref().map(printable), printable(&finding.remedies().join("; ")));
        tracing::warn!(reason, help, "{}", printable(&finding.what));
    }
}

/// An agent sends through XDP only what it passes on, and those frames are whole and tagged.
pub fn hazards_for(is_agent: bool, nic: &Nic) -> Vec<Finding> {
    if !is_agent {
        return hazards(nic);
    }
    let peer = nic.peer.as_ref().and_then(|peer| peer.as_ref().ok()).filter(|_| !is_generic(nic));
    let deaf = peer.and_then(|peer| deaf(nic, peer)).map(|finding| Finding {
        severity: Severity::Warning,
        what: format!("{}, so connections that need a second chance break", finding.what),
        ..finding
    });
    down(nic).into_iter().chain(deaf).collect()
}

/// Generic mode sends through the stack, which any peer takes.
fn is_generic(nic: &Nic) -> bool {
    nic.link.xdp.is_some_and(|it| !it.is_native)
}

/// For an interface, and a bond's members.
pub fn hazards(nic: &Nic) -> Vec<Finding> {
    let is_generic = is_generic(nic);
    let of = |nic: &Nic| match &nic.peer {
        Some(_) if is_generic => Vec::new(),
        Some(Ok(peer)) => veth(nic, peer),
        Some(Err(why)) => vec![hidden_peer(nic, why)],
        None => stripped_tags(nic).into_iter().chain(shared_queues(nic).filter(|_| !is_generic)).collect(),
    };
    down(nic).into_iter().chain(nic.with_members().flat_map(of)).collect()
}

fn down(nic: &Nic) -> Option<Finding> {
    let (name, link) = (&nic.link.name, &nic.link);
    let no_carrier = Finding::fault("link", format!("{name} has no carrier"));
    Some(match &nic.peer {
        _ if link.is_running => return None,
        _ if !link.is_up => {
            Finding::fault("link", format!("{name} is down")).fix(format!("ip link set {} up", nic.word()))
        }
        Some(Ok(peer)) => no_carrier.because("its peer is down").fix(peer.command("ip link set", "up")),
        _ => no_carrier.help("check its cable, and the port at the other end"),
    })
}

const TAGS_LOST: &str =
    "XDP does not see the tags, so the resets and ICMP errors that it sends back lack them";

fn stripped_tags(nic: &Nic) -> Option<Finding> {
    const STRIPPING: &str = "rx-vlan-hw-parse";
    // A bond's own flag does nothing.
    (nic.has_vlans && nic.driver != "bonding" && nic.features.on.contains(STRIPPING)).then(|| {
        let finding =
            Finding::fault("vlan_offload", format!("{} strips VLAN tags", nic.link.name)).because(TAGS_LOST);
        if nic.features.changeable.contains(STRIPPING) {
            finding.fix(format!("ethtool -K {} rxvlan off", nic.word()))
        } else {
            finding.help("its driver cannot turn that off; use an untagged switch port")
        }
    })
}

fn shared_queues(nic: &Nic) -> Option<Finding> {
    let (used, most, cpus) = (nic.channels.combined, nic.channels.max_combined, nic.cpus);
    // Under a program, the count includes the queues that it was given.
    let lacks = if nic.runs_natively { used <= cpus } else { used + cpus > most };
    (nic.driver == "virtio_net" && lacks).then(|| {
        let finding = Finding::warning("queues", format!("{} has no queues to spare for XDP", nic.link.name))
            .because(format!(
                "virtio_net wants {cpus} more, one for each CPU, and uses {used} of {most}; it sends more slowly, under a lock"
            ));
        if most > cpus {
            let fix = format!("ethtool -L {} combined {}", nic.word(), most - cpus);
            finding.help("the count can change only while no program is attached").fix(fix)
        } else {
            let queues = 2 * cpus;
            finding.help(format!(
                "on the hypervisor, give it {queues} queues: -netdev …,queues={queues} -device virtio-net-pci,mq=on,vectors={}",
                2 * queues + 2
            ))
        }
    })
}

fn deaf(nic: &Nic, peer: &Peer) -> Option<Finding> {
    let takes_frames = peer.features.on.contains("rx-gro") || peer.link.xdp.is_some_and(|it| it.is_native);
    let what = format!("{}, the peer of {}, drops every frame that XDP sends", peer.link.name, nic.link.name);
    (!takes_frames).then(|| {
        Finding::fault("veth_peer", what)
            .because("a veth takes them only with GRO on, or with an XDP program of its own")
            .fix(peer.command("ethtool -K", "gro on"))
    })
}

fn veth(nic: &Nic, peer: &Peer) -> Vec<Finding> {
    let (name, mtu) = (&nic.link.name, nic.link.mtu);
    let fault =
        |check, what: &str| Finding::fault(check, format!("{}, the peer of {name}, {what}", peer.link.name));
    let has = |feature: &str| peer.features.on.contains(feature);
    let findings = [
        deaf(nic, peer),
        has("tx-checksum-ip-generic").then(|| {
            fault("veth_peer", "leaves checksums unfinished")
                .because("XDP forwards them so, and backends drop those packets")
                .fix(peer.command("ethtool -K", "tx off"))
        }),
        (peer.link.mtu < mtu).then(|| {
            fault("veth_peer", "drops large frames")
                .because(format!("its MTU is {}, and that of {name} is {mtu}", peer.link.mtu))
                .fix(peer.command("ip link set", &format!("mtu {mtu}")))
        }),
        (nic.has_vlans && has("tx-vlan-hw-insert")).then(|| {
            fault("vlan_offload", "passes VLAN tags beside the frames")
                .because(TAGS_LOST)
                .fix(peer.command("ethtool -K", "txvlan off"))
        }),
    ];
    findings.into_iter().flatten().collect()
}

fn hidden_peer(nic: &Nic, why: &str) -> Finding {
    let index = nic.link.peer.map_or(0, |end| end.index);
    Finding::unchecked("veth_peer", format!("whether the peer of {} takes what XDP sends", nic.link.name))
        .because(why)
        .help(format!("where the peer is, as interface number {index}, run `ethtool -K PEER gro on tx off`"))
}
