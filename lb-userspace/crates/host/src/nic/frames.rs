//! What loses or slows frames on an interface that has taken the program.

use lb_model::problem::printable;

use super::card::{Nic, all_links};
use super::finding::{Finding, Severity};
use super::peer::Peer;
use super::{merging, native, redirects};
use crate::net::Link;
use crate::net::ethtool::Features;

/// For an interface that has just taken the program. Health checks show none of these losses, as XDP does not send them.
pub fn warn_of_lost_frames(ifindex: u32, is_agent: bool) {
    let all = all_links();
    let Some(link) = all.iter().find(|link| link.index == ifindex) else { return };
    let loses = |it: &Finding| it.severity != Severity::Unchecked && !["link", "queues"].contains(&it.check);
    hazards_in(is_agent, &Nic::read(link, &all), &all).iter().filter(|it| loses(it)).for_each(warn);
}

/// For a balancer that has taken over these interfaces, in the modes that an earlier one chose.
pub fn warn_of_lost_redirects(links: &[&Link]) {
    if links.len() > 1 {
        let finding = redirects::examine(&Nic::drivers_of(links.iter().copied()));
        finding.filter(|it| it.severity == Severity::Fault).inspect(warn);
    }
}

fn warn(finding: &Finding) {
    let (reason, help) = (finding.why.as_deref().map(printable), printable(&finding.remedies().join("; ")));
    tracing::warn!(reason, help, "{}", printable(&finding.what));
}

pub fn hazards_for(is_agent: bool, nic: &Nic) -> Vec<Finding> {
    hazards_in(is_agent, nic, &all_links())
}

/// `all` are this namespace's interfaces.
fn hazards_in(is_agent: bool, nic: &Nic, all: &[Link]) -> Vec<Finding> {
    if !is_agent {
        let merged = if nic.runs_generically() { merging::examine(nic, all) } else { Vec::new() };
        return hazards(nic).into_iter().chain(merged).chain(stacked_vlans(nic, all)).collect();
    }
    // An agent sends through XDP only what it passes on, and those frames are whole and tagged.
    let peer = nic.peer.as_ref().and_then(|peer| peer.as_ref().ok()).filter(|_| !nic.runs_generically());
    let deaf = peer.and_then(|peer| deaf(nic, peer)).map(|finding| Finding {
        severity: Severity::Warning,
        what: format!("{}, so connections that need a second chance break", finding.what),
        ..finding
    });
    down(nic).into_iter().chain(deaf).chain(nic.with_members().filter_map(split_headers)).collect()
}

/// For an interface, and a bond's members.
pub fn hazards(nic: &Nic) -> Vec<Finding> {
    let is_generic = nic.runs_generically();
    let of = |nic: &Nic| match &nic.peer {
        // Generic mode sends through the stack, which any peer takes.
        Some(peer) if is_generic => peer.iter().filter_map(|peer| hidden_tags(nic, peer)).collect(),
        Some(Ok(peer)) => veth(nic, peer),
        Some(Err(why)) => vec![hidden_peer(nic, why)],
        None if is_generic => stripped_tags(nic).into_iter().collect(),
        None => [stripped_tags(nic), shared_queues(nic), split_headers(nic)].into_iter().flatten().collect(),
    };
    down(nic).into_iter().chain(native::headroom(nic)).chain(nic.with_members().flat_map(of)).collect()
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

fn tags_lost(nic: &Nic) -> &'static str {
    if nic.runs_generically() {
        "XDP does not see the tags, and in generic mode the client's tag stays on a frame that goes to a backend"
    } else {
        "XDP does not see the tags, so the resets and ICMP errors that it sends back lack them"
    }
}

/// The first of these offloads, for 802.1Q and for 802.1ad, that is on and has VLANs to act on. Each is given by the
/// kernel's name and by `ethtool`'s.
fn tag_offload<'a>(
    nic: &Nic,
    features: &Features,
    offloads: [(&'a str, &'a str); 2],
) -> Option<(&'a str, &'a str)> {
    let mut in_use = offloads.into_iter().zip([nic.has_vlans, nic.has_service_vlans]);
    in_use.find(|&((name, _), has_vlans)| has_vlans && features.on.contains(name)).map(|(offload, _)| offload)
}

fn stripped_tags(nic: &Nic) -> Option<Finding> {
    // A bond's own flag does nothing.
    if nic.driver == "bonding" {
        return None;
    }
    let offloads = [("rx-vlan-hw-parse", "rxvlan"), ("rx-vlan-stag-hw-parse", "rx-vlan-stag-hw-parse")];
    let (name, option) = tag_offload(nic, &nic.features, offloads)?;
    let finding =
        Finding::fault("vlan_offload", format!("{} strips VLAN tags", nic.link.name)).because(tags_lost(nic));
    Some(if nic.features.changeable.contains(name) {
        finding.fix(format!("ethtool -K {} {option} off", nic.word()))
    } else {
        finding.help("its driver cannot turn that off; use an untagged switch port")
    })
}

fn split_headers(nic: &Nic) -> Option<Finding> {
    (nic.has_striding_queues && nic.has_jumbo_frames() && !nic.runs_generically()).then(|| {
        Finding::warning("split_headers", format!("{} leaves the first buffer of each frame empty", nic.link.name))
            .because("mlx5 does so with jumbo frames and striding queues, and lb must copy each packet to reach its headers")
            .fix(format!("ethtool --set-priv-flags {} rx_striding_rq off", nic.word()))
    })
}

/// The program reads one tag. On the outer VLAN's own interface, the kernel has taken the other off.
fn stacked_vlans(nic: &Nic, all: &[Link]) -> Option<Finding> {
    let vlans_on =
        |index| all.iter().filter(move |it| it.lower.is_some_and(|on| on.index == index && on.vlan != 0));
    let mut bare = vlans_on(nic.link.index).filter(|outer| outer.xdp.is_none());
    let (outer, inner) = bare.find_map(|outer| Some((&outer.name, &vlans_on(outer.index).next()?.name)))?;
    Some(
        Finding::warning(
            "stacked_vlans",
            format!("lb does not serve {inner}, whose frames have two VLAN tags"),
        )
        .because("it reads one tag, and passes such frames to the host")
        .help(format!("if clients or backends are there, add \"{outer}\" to the interfaces")),
    )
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
        hidden_tags(nic, peer),
    ];
    findings.into_iter().flatten().collect()
}

fn hidden_tags(nic: &Nic, peer: &Peer) -> Option<Finding> {
    let inserting = [("tx-vlan-hw-insert", "txvlan"), ("tx-vlan-stag-hw-insert", "tx-vlan-stag-hw-insert")];
    let (_, option) = tag_offload(nic, &peer.features, inserting)?;
    let what =
        format!("{}, the peer of {}, passes VLAN tags beside the frames", peer.link.name, nic.link.name);
    Some(
        Finding::fault("vlan_offload", what)
            .because(tags_lost(nic))
            .fix(peer.command("ethtool -K", &format!("{option} off"))),
    )
}

fn hidden_peer(nic: &Nic, why: &str) -> Finding {
    let index = nic.link.peer.map_or(0, |end| end.index);
    Finding::unchecked("veth_peer", format!("whether the peer of {} takes what XDP sends", nic.link.name))
        .because(why)
        .help(format!("where the peer is, as interface number {index}, run `ethtool -K PEER gro on tx off`"))
}
