//! `announce = "route"`: keeps a route to each VIP that this node can serve.

use std::collections::BTreeSet;
use std::net::IpAddr;

use anyhow::{Context, Result};
use lb_host::net::VipRoute;
use lb_model::api::KernelPart;

use super::observer::Observer;
use super::repairs::Repairs;

pub struct Routes {
    present: BTreeSet<VipRoute>,
    /// The kernel removes routes with their link, and so may anyone else.
    is_stale: bool,
}

impl Routes {
    /// Those that an earlier process left on these interfaces.
    pub fn adopt(interfaces: &[u32]) -> Result<Self> {
        let all = VipRoute::all(None).context("cannot list the routes")?;
        let present = all.into_iter().filter(|it| interfaces.contains(&it.ifindex)).collect();
        Ok(Self { present, is_stale: false })
    }

    pub fn vips(&self) -> BTreeSet<IpAddr> {
        self.present.iter().map(|it| it.vip).collect()
    }

    /// Has the next `sync` check the kernel's table.
    pub fn mark_stale(&mut self) {
        self.is_stale = true;
    }

    /// Leaves routes to exactly these VIPs.
    pub fn sync(
        &mut self,
        vips: &BTreeSet<IpAddr>,
        table: u32,
        observer: &mut Observer,
        repairs: &mut Repairs,
    ) -> Result<()> {
        let wanted: BTreeSet<_> = match observer.topology.attached_links().find(|link| link.is_running) {
            Some(link) => vips.iter().map(|&vip| VipRoute { table, vip, ifindex: link.index }).collect(),
            None => BTreeSet::new(),
        };
        if std::mem::take(&mut self.is_stale) && !wanted.is_empty() {
            let found: BTreeSet<_> =
                VipRoute::all(Some(table)).context("cannot list the routes")?.into_iter().collect();
            let gone = self.present.extract_if(.., |route| route.table == table && !found.contains(route));
            let missed: Vec<_> = gone.filter(|route| wanted.contains(route)).map(|route| route.vip).collect();
            repairs.note(KernelPart::Route, "removed the route to", &missed);
        }
        // A route that cannot be added must not keep another from being withdrawn.
        let added = (&wanted - &self.present).into_iter().try_for_each(|route| {
            route
                .add(&mut observer.netlink)
                .with_context(|| format!("cannot add a route to {}", route.vip))?;
            self.present.insert(route);
            tracing::info!(vip = %route.vip, table, "announcing a route");
            Ok(())
        });
        for route in &self.present - &wanted {
            route
                .remove(&mut observer.netlink)
                .with_context(|| format!("cannot remove the route to {}", route.vip))?;
            self.present.remove(&route);
            tracing::info!(vip = %route.vip, table = route.table, "withdrew a route");
        }
        added
    }
}
