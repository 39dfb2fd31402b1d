//! `announce = "route"`: keeps a route to each VIP that this node can serve.

use std::collections::BTreeSet;
use std::io;

use anyhow::{Context, Result};
use lb_host::net::{Netlink, VipRoute};
use lb_model::api::KernelPart;
use lb_model::config::Prefix;

use super::observer::Observer;
use super::repairs::Repairs;

pub struct Routes {
    present: BTreeSet<VipRoute>,
    /// The kernel removes routes with their link, and so may anyone else.
    is_stale: bool,
    /// The VIPs whose route the kernel refused at the last `sync`.
    refused: BTreeSet<Prefix>,
}

impl Routes {
    /// Those that an earlier process left on these interfaces.
    pub fn adopt(interfaces: &[u32]) -> Result<Self> {
        let all = VipRoute::all(None).context("cannot list the routes")?;
        let present = all.into_iter().filter(|it| interfaces.contains(&it.ifindex)).collect();
        Ok(Self { present, is_stale: false, refused: BTreeSet::new() })
    }

    pub fn vips(&self) -> BTreeSet<Prefix> {
        self.present.iter().map(|it| it.vip).collect()
    }

    pub fn refused(&self) -> &BTreeSet<Prefix> {
        &self.refused
    }

    /// Has the next `sync` check the kernel's table.
    pub fn mark_stale(&mut self) {
        self.is_stale = true;
    }

    /// Leaves routes to exactly these VIPs.
    pub fn sync(
        &mut self,
        vips: &BTreeSet<Prefix>,
        table: u32,
        observer: &mut Observer,
        repairs: &mut Repairs,
    ) -> Result<()> {
        let running = observer.topology.attached_links().filter(|link| link.is_running);
        let links: Vec<_> = running.map(|link| link.index).collect();
        let is_wanted = |route: &VipRoute| {
            route.table == table && vips.contains(&route.vip) && links.contains(&route.ifindex)
        };
        if std::mem::take(&mut self.is_stale) && !vips.is_empty() {
            let found: BTreeSet<_> =
                VipRoute::all(Some(table)).context("cannot list the routes")?.into_iter().collect();
            let gone = self.present.extract_if(.., |route| route.table == table && !found.contains(route));
            let missed: Vec<_> = gone.filter(is_wanted).map(|route| route.vip).collect();
            repairs.note(KernelPart::Route, "removed the route to", &missed);
        }
        // A route that cannot be added must not keep another from being added or withdrawn.
        let routed = self.present.iter().filter(|route| is_wanted(route)).map(|route| route.vip).collect();
        let mut added = Ok(());
        self.refused.clear();
        for &vip in vips.difference(&routed) {
            if let Err(error) = self.add(vip, table, &links, &mut observer.netlink) {
                self.refused.insert(vip);
                added = Err(error).with_context(|| format!("cannot add a route to {vip}"));
            }
        }
        let unwanted: Vec<_> = self.present.iter().copied().filter(|route| !is_wanted(route)).collect();
        for route in unwanted {
            route
                .remove(&mut observer.netlink)
                .with_context(|| format!("cannot remove the route to {}", route.vip))?;
            self.present.remove(&route);
            tracing::info!(vip = %route.vip, table = route.table, "withdrew a route");
        }
        added
    }

    /// On the first of these links that takes it. One that has IPv6 off takes no IPv6 route.
    fn add(&mut self, vip: Prefix, table: u32, links: &[u32], netlink: &mut Netlink) -> io::Result<()> {
        let mut outcome = Ok(());
        for route in links.iter().map(|&ifindex| VipRoute { table, vip, ifindex }) {
            outcome = route.add(netlink);
            if outcome.is_ok() {
                self.present.insert(route);
                tracing::info!(%vip, table, "announcing a route");
                break;
            }
        }
        outcome
    }
}
