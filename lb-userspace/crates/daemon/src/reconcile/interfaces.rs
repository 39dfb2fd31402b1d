//! Keeps the XDP program on the config's interfaces, and on no others.

use std::collections::BTreeSet;
use std::net::IpAddr;

use anyhow::Result;
use lb_dataplane::Links;
use lb_host::net::{self, Topology};
use lb_model::api::KernelPart;
use lb_model::config::Config;

use super::kernel::Kernel;
use super::observer::Observer;
use super::repairs::Repairs;

/// Puts the program on each of the config's interfaces that exists, also on one that was deleted and made again.
pub fn attach(
    config: &Config,
    kernel: &mut Kernel,
    observer: &mut Observer,
    repairs: &mut Repairs,
) -> Result<()> {
    let Kernel { pins, links, xdp_mode, data_path, .. } = kernel;
    let before: Vec<_> = links.attachments().map(|it| it.ifindex).collect();
    links.retain(pins, |_| true)?;
    observer.read_topology(config)?;
    let topology = &observer.topology;
    let detached = before.into_iter().filter(|&ifindex| !links.is_attached(ifindex));
    let names: Vec<_> = detached.filter_map(|ifindex| Some(&topology.link(ifindex)?.name)).collect();
    match links.caller_slot() {
        // That is the other program's right, as when it restarts.
        Some(slot) => {
            names
                .iter()
                .for_each(|interface| tracing::warn!(interface, slot, "no program calls lb any more"));
        }
        None => _ = repairs.note(KernelPart::Attachment, "took the XDP program off", &names),
    }
    let wanted: Vec<_> = topology.attached_links().collect();
    for index in links.attach(pins, data_path.program.fd(), &wanted, *xdp_mode)? {
        tracing::info!(interface = topology.link(index).map(|link| &link.name), "attached");
    }
    pins.remember();
    Ok(())
}

/// Takes the program off the interfaces that the config no longer names.
pub fn leave_unlisted(kernel: &mut Kernel, topology: &Topology) -> Result<()> {
    if kernel.links.attachments().any(|it| !topology.attached.contains(&it.ifindex)) {
        kernel.links.retain(&kernel.pins, |ifindex| topology.attached.contains(&ifindex))?;
    }
    Ok(())
}

/// With no program in front, the host would reset the connections of a VIP that it holds.
pub fn holdable_vips(config: &Config, topology: &Topology, links: &Links) -> BTreeSet<IpAddr> {
    let mut vips = config.held_addresses();
    if topology.attached.iter().any(|&ifindex| !links.is_attached(ifindex)) {
        let carrier = |vip| topology.carrier(net::holder(topology, vip)?);
        vips.retain(|&vip| carrier(vip).is_none_or(|it| links.is_attached(it.index)));
    }
    vips
}
