//! Holds VIPs as addresses, so that the host answers ARP and neighbour discovery for them.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use lb_model::hop::{Asker, Neighbour};
use lb_model::problem::Problem;
use nix::poll::{PollFd, PollFlags, poll};

use super::address::{Holder, HostAddress};
use super::{Link, Netlink, Topology, discovery};

/// Each VIP is asked for twice, with this long to answer.
const LISTENING: Duration = Duration::from_millis(100);

/// The interface whose subnet has the VIP, or else the first.
pub fn holder(topology: &Topology, vip: IpAddr) -> Option<&Link> {
    let subnets = || topology.addresses.iter().filter(|it| !it.is_vip() && it.net.contains(&vip));
    let on_link = topology.served_links().find(|link| subnets().any(|it| it.ifindex == link.index));
    on_link.or_else(|| topology.attached_links().next())
}

fn missing<'a>(
    topology: &'a Topology,
    vips: &BTreeSet<IpAddr>,
    kept: impl Fn(&HostAddress) -> bool,
) -> Vec<(IpAddr, &'a Link)> {
    let held: BTreeSet<_> = topology.addresses.iter().filter(|it| kept(it)).map(HostAddress::ip).collect();
    vips.difference(&held).filter_map(|&vip| Some((vip, holder(topology, vip)?))).collect()
}

/// Fails if another host answers for one of the VIPs that this host lacks.
pub fn refuse_conflicts(topology: &Topology, vips: &BTreeSet<IpAddr>) -> Result<()> {
    let missing = missing(topology, vips, |_| true);
    if missing.is_empty() {
        return Ok(());
    }
    let sockets = discovery::listen().context("cannot open a packet socket")?;
    for _ in 0..2 {
        for &(ip, link) in &missing {
            if let Some(mac) = link.mac {
                // On a link that is down, nobody answers.
                discovery::ask(
                    &sockets[0],
                    Asker { mac, ip: None },
                    Neighbour { ifindex: link.index, ip },
                    None,
                )
                .ok();
            }
        }
        let end = Instant::now() + LISTENING;
        while Instant::now() < end {
            poll(&mut sockets.each_ref().map(|it| PollFd::new(it.as_fd(), PollFlags::POLLIN)), 10_u8).ok();
            for claim in sockets.iter().filter_map(|socket| discovery::receive(socket).ok()) {
                let claimed = missing
                    .iter()
                    .find(|(ip, link)| claim.neighbour == Neighbour { ifindex: link.index, ip: *ip });
                if let Some((vip, link)) = claimed {
                    let who = claim.mac.map_or_else(|| "a host".to_owned(), |mac| mac.to_string());
                    return Err(Problem::new(format!("another host already answers for the VIP {vip}"))
                        .because(format!("{who} on {} has it", link.name))
                        .help(
                            "if that is a backend, keep the VIP on its lo and set net.ipv4.conf.all.arp_ignore=1 and \
                             arp_announce=2 there; if VRRP owns the VIP, set announce = \"none\"; if it is in \
                             nat_sources, a node without flow sync needs one of its own",
                        )
                        .into());
                }
            }
        }
    }
    Ok(())
}

/// Fails if the kernel will not take the VIPs that this host lacks. It adds and removes one for each interface and family.
pub fn try_addresses(netlink: &mut Netlink, topology: &Topology, vips: &BTreeSet<IpAddr>) -> Result<()> {
    let mut tried = BTreeSet::new();
    for (vip, link) in missing(topology, vips, |_| true) {
        if tried.insert((link.index, vip.is_ipv4())) {
            hold(netlink, vip, link)?
                .remove(netlink)
                .with_context(|| format!("cannot remove the address {vip}"))?;
        }
    }
    Ok(())
}

fn hold(netlink: &mut Netlink, vip: IpAddr, link: &Link) -> Result<HostAddress, Problem> {
    let address = HostAddress { ifindex: link.index, net: vip.into(), holder: Holder::Balancer };
    address.add(netlink).map(|()| address).map_err(|error| {
        Problem::new(format!("cannot add the VIP {vip} to {}", link.name))
            .because(error)
            .help("check that the interface has this IP family on, or set announce = \"none\"")
    })
}

/// Adds the `vips` that the host lacks, and removes the other addresses that lb added to the served interfaces or to
/// those that it is `leaving`. Returns whether anything changed.
pub fn sync_addresses(
    netlink: &mut Netlink,
    topology: &Topology,
    vips: &BTreeSet<IpAddr>,
    leaving: &[u32],
) -> Result<bool> {
    let served: Vec<_> = topology.served_links().map(|link| link.index).collect();
    let is_stale = |it: &HostAddress| {
        it.holder == Holder::Balancer
            && if served.contains(&it.ifindex) {
                !vips.contains(&it.ip())
            } else {
                leaving.contains(&it.ifindex)
            }
    };
    let missing = missing(topology, vips, |it| !is_stale(it));
    let stale: Vec<_> = topology.addresses.iter().filter(|it| is_stale(it)).collect();
    for address in &stale {
        address.remove(netlink).with_context(|| format!("cannot remove the address {}", address.ip()))?;
        tracing::info!(vip = %address.ip(), "released an address");
    }
    let add = |&(vip, link): &(IpAddr, &Link)| {
        hold(netlink, vip, link)?;
        tracing::info!(%vip, interface = %link.name, "holding an address");
        Ok(())
    };
    // One that fails must not keep the others from being held.
    let outcomes: Vec<Result<(), Problem>> = missing.iter().map(add).collect();
    outcomes.into_iter().collect::<Result<(), _>>()?;
    Ok(!missing.is_empty() || !stale.is_empty())
}
