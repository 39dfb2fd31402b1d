//! Keeps GRO off beneath the interfaces that run a balancer in generic mode; see `lb_host::nic::merging`.
//!
//! Each change is first written down as a symlink among the pins, so that any later process can undo it.

use std::os::unix::fs::symlink;

use anyhow::{Context, Result};
use lb_host::net::ethtool::Features;
use lb_host::net::{Link, Netlink};
use lb_host::nic::merging::{self, OFFLOADS};

use crate::Pins;

fn stem(offload: &str) -> String {
    format!("{offload}_off")
}

/// Turns it off beneath the interfaces with these indexes, and back on wherever else it was turned off.
pub(super) fn keep_off_beneath(pins: &Pins, generic: &[u32]) -> Result<()> {
    let mut recorded = Vec::new();
    for offload in OFFLOADS {
        recorded.extend(pins.numbered(&stem(offload))?.into_iter().map(|ifindex| (offload, ifindex)));
    }
    if generic.is_empty() && recorded.is_empty() {
        return Ok(());
    }
    let all = Link::all(&mut Netlink::open()?)?;
    let uppers = all.iter().filter(|link| generic.contains(&link.index));
    let lower: Vec<_> = uppers.flat_map(|link| merging::beneath(link, &all)).collect();
    for link in &lower {
        let features = Features::of(&link.name).unwrap_or_default();
        for offload in merging::active(link, &all, &features) {
            let feature = merging::feature(offload);
            if !features.changeable.contains(feature) || merging::needs_gro(link) {
                continue;
            }
            if !recorded.contains(&(offload, link.index)) {
                let pin = pins.path(&format!("{}_{}", stem(offload), link.index));
                symlink(&link.name, &pin).with_context(|| format!("cannot make {}", pin.display()))?;
                recorded.push((offload, link.index));
            }
            Features::set(&link.name, feature, false)
                .with_context(|| format!("cannot turn {offload} off on {}", link.name))?;
            tracing::warn!(interface = %link.name, offload, "turned an offload off, since generic XDP cannot forward merged packets");
        }
    }
    for (offload, ifindex) in recorded {
        if lower.iter().all(|link| link.index != ifindex) {
            if let Some(link) = all.iter().find(|link| link.index == ifindex) {
                Features::set(&link.name, merging::feature(offload), true)
                    .with_context(|| format!("cannot turn {offload} back on for {}", link.name))?;
            }
            pins.remove(&format!("{}_{ifindex}", stem(offload)))?;
        }
    }
    Ok(())
}
