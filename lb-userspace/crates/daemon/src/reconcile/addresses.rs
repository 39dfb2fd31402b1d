//! Has the host hold its VIPs as addresses, and tells the link of each new one.

use std::collections::BTreeSet;
use std::net::IpAddr;

use anyhow::{Context, Result};
use lb_host::net::{self, Announcer, Topology};
use lb_model::api::KernelPart;

use super::observer::Observer;
use super::repairs::Repairs;

pub struct Addresses {
    announcer: Announcer,
    /// The interfaces that addresses may have been added to.
    served: Vec<u32>,
}

impl Addresses {
    pub fn new(served: Vec<u32>) -> Self {
        Self { announcer: Announcer::default(), served }
    }

    /// Returns whether it has added or removed any.
    pub fn sync(
        &mut self,
        vips: &BTreeSet<IpAddr>,
        observer: &mut Observer,
        repairs: &mut Repairs,
    ) -> Result<bool> {
        let Observer { netlink, topology, .. } = observer;
        repairs.note(KernelPart::Address, "removed the address", &self.announcer.follow(topology, vips));
        let has_changed = net::sync_addresses(netlink, topology, vips, &self.served)?;
        self.served = topology.served_links().map(|link| link.index).collect();
        Ok(has_changed)
    }

    /// `topology` is as read after [`Self::sync`].
    pub fn note_added(&mut self, topology: &Topology, vips: &BTreeSet<IpAddr>) {
        self.announcer.follow(topology, vips);
    }

    pub fn send_announcements(&mut self) -> Result<()> {
        self.announcer.send_due().context("cannot open a packet socket")
    }
}
