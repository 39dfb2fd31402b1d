//! Removes all that a daemon attached, pinned and added.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::Result;
use lb_dataplane::{Links, Pins, Role};
use lb_host::net::{self, Link, Netlink, Topology, VipRoute};

use crate::api::ControlSocket;
use crate::options::Places;

/// For routers to hear of a withdrawn route.
const CONVERGENCE: Duration = Duration::from_secs(2);

/// Returns whether there was one.
fn remove_routes(netlink: &mut Netlink, interfaces: &[u32]) -> Result<bool> {
    let mut routes = VipRoute::all(None)?;
    routes.retain(|route| interfaces.contains(&route.ifindex) && route.table != VipRoute::LOCAL_TABLE);
    routes.iter().try_for_each(|route| route.remove(netlink))?;
    Ok(!routes.is_empty())
}

/// Routes and addresses go first: while the host holds a VIP with no program in front, it resets the VIP's connections.
pub(super) fn remove_all(pins: &Pins, links: &mut Links) -> Result<()> {
    let mut netlink = Netlink::open()?;
    let attached = links.attachments().map(|it| it.ifindex).collect();
    let topology = Topology { attached, ..Topology::read(&mut netlink, &[])? };
    if remove_routes(&mut netlink, &topology.attached)? {
        tracing::info!("withdrew the routes; forwarding until routers have heard");
        std::thread::sleep(CONVERGENCE);
    }
    net::sync_addresses(&mut netlink, &topology, &BTreeSet::new(), &[])?;
    links.detach_all(pins)?;
    pins.clear()?;
    pins.tidy();
    Ok(())
}

fn has_program(topology: &Topology, link: &Link) -> bool {
    link.xdp.is_some()
        || link.lower.and_then(|lower| topology.link(lower.index)).is_some_and(|it| has_program(topology, it))
}

/// For a dead daemon or agent, whatever its version. Returns the interfaces that it was attached to.
pub fn detach(places: &Places) -> Result<Vec<String>> {
    let mut netlink = Netlink::open()?;
    let mut names = Vec::new();
    if let Some(pins) = Pins::existing(&places.pin_dir)? {
        let all = Link::all(&mut netlink)?;
        let mut links = Links::adopt(&pins, &all)?;
        names.extend(all.into_iter().filter(|link| links.is_attached(link.index)).map(|it| it.name));
        let remove = if pins.role() == Some(Role::Agent) { crate::agent::remove_all } else { remove_all };
        remove(&pins, &mut links)?;
    }
    // Pins that died with their mount namespace left addresses with no program in front.
    let topology = Topology::read(&mut netlink, &[])?;
    let bare: Vec<_> =
        topology.links.iter().filter(|link| !has_program(&topology, link)).map(|link| link.index).collect();
    remove_routes(&mut netlink, &bare)?;
    net::sync_addresses(&mut netlink, &topology, &BTreeSet::new(), &bare)?;
    ControlSocket::remove_dead(&places.socket);
    Ok(names)
}
