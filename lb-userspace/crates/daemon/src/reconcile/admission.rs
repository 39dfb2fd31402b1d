//! Checks a config against this host's network before anything is changed.

use std::cell::LazyCell;
use std::sync::Arc;

use anyhow::Result;
use lb_dataplane::Links;
use lb_host::net::{self, Link, Netlink, Topology};
use lb_model::config::{Config, Mode, Wrapping, XdpMode};
use lb_model::hop::VipAddresses;
use lb_model::plan::{NatPlan, Pool, Pools, own_host_flaw};
use lb_model::problem::Problem;
use rustc_hash::FxHashSet;

use super::observer::Observer;

pub fn admit_interfaces(
    config: &Config,
    topology: &Topology,
    links: &Links,
    mode: XdpMode,
) -> Result<(), Problem> {
    let wanted = config.interfaces.iter().map(|name| topology.named(name)).collect::<Result<Vec<_>, _>>()?;
    wanted.iter().try_for_each(|link| links.admit(link, mode))?;
    if has_tunnels(config) {
        wanted.iter().try_for_each(|link| links.admit_tunnels(link, mode))?;
    }
    links.admit_together(&wanted, mode)
}

fn has_tunnels(config: &Config) -> bool {
    config.services.iter().any(|service| service.wrapping() != Wrapping::Nothing)
}

pub fn admit_addresses(config: &Config, topology: &Topology) -> Result<()> {
    if config.translates() {
        let host = net::read_host_ports()?;
        NatPlan::new(config, &topology.own_addresses(), &host).admit(config, &host)?;
    }
    net::refuse_conflicts(topology, &config.held_addresses())
}

/// Only backends that are new are refused: a route that has changed under a running one must not block a restart.
pub fn admit_backends(observer: &mut Observer, before: &Pools, after: &Pools) -> Result<()> {
    let before = before.by_key();
    let vips = LazyCell::new(|| VipAddresses::of(after.iter().map(|pool| &*pool.service)));
    for pool in after.iter() {
        let before = before.get(&pool.key).copied();
        if before.is_some_and(|before| Arc::ptr_eq(&before.service, &pool.service)) {
            continue;
        }
        let is_alike = |before: &&Pool| before.service.mode == pool.service.mode || before.holds_table;
        let known: FxHashSet<_> =
            before.filter(is_alike).iter().flat_map(|it| &it.members).map(|it| it.backend.address).collect();
        // Nobody could take back a discovered one. Its status says why it gets no flows.
        let listed = pool.service.backends.iter().filter(|it| !it.discovered);
        for backend in listed.map(|it| it.address).filter(|it| !known.contains(it)) {
            if observer.is_on_link(backend.ip) {
                continue;
            }
            let Some(route) = observer.route_to(backend.ip, &vips)? else { continue };
            if route.is_local
                && let Some(why) = own_host_flaw(&pool.service, |_| true)
            {
                return Err(Problem::new(format!("service {} cannot have backend {backend}", pool.service.name))
                    .because(why)
                    .help("use mode = \"l2\", or run the backend on another machine or in a container with an address of its own")
                    .into());
            }
            if let Some(gateway) = route.gateway.filter(|_| pool.service.mode == Mode::L2) {
                let interface =
                    observer.topology.attached_links().next().map_or("this host", |link| &link.name);
                return Err(Problem::new(format!(
                    "backend {backend} is not on the same link as {interface}"
                ))
                .because(format!(
                    "mode \"l2\" forwards by MAC address, and {backend} is behind gateway {gateway}"
                ))
                .help("use mode = \"ipip\", \"gue\" or \"fullnat\" to cross routers")
                .into());
            }
        }
    }
    Ok(())
}

pub fn admit_sync(before: &Config, config: &Config) -> Result<(), Problem> {
    let port = |config: &Config| config.sync.as_ref().map(|sync| sync.port);
    port(config).filter(|&new| Some(new) != port(before)).map_or(Ok(()), crate::sync::admit_port)
}

/// What a running daemon must check of the host before it goes from one config to another.
pub fn admit_host(
    netlink: &mut Netlink,
    (links, mode): (&Links, XdpMode),
    before: &Config,
    config: &Config,
) -> Result<()> {
    admit_sync(before, config)?;
    let has_new_nat = config.translates() && (!before.translates() || before.nat != config.nat);
    let gained = &config.held_addresses() - &before.held_addresses();
    let has_new_tunnels = has_tunnels(config) && !has_tunnels(before);
    if has_new_tunnels {
        let all = Link::all(netlink)?;
        let mut attached = all.iter().filter(|link| links.is_attached(link.index));
        attached.try_for_each(|link| links.admit_tunnels(link, mode))?;
    }
    if before.interfaces != config.interfaces || has_new_nat || !gained.is_empty() {
        let topology = Topology::read(netlink, &config.interfaces)?;
        if before.interfaces != config.interfaces {
            admit_interfaces(config, &topology, links, mode)?;
        }
        admit_addresses(config, &topology)?;
        // Try adding the addresses first: if one failed later, undoing the change would not bring its ended flows back.
        net::try_addresses(netlink, &topology, &gained)?;
    }
    Ok(())
}
