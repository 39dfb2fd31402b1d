//! `announce = "route"`: keeps a route to each VIP that this node can serve.

use std::collections::BTreeSet;
use std::net::IpAddr;

use anyhow::{Context, Result};
use lb_dataplane::Placed;
use lb_host::net::VipRoute;
use lb_model::config::Announce;

use super::owner::Owner;

pub struct Routes {
    present: BTreeSet<VipRoute>,
    /// The kernel removes routes with their link, and so may anyone else.
    pub is_in_doubt: bool,
    /// Whether one stays only until some flows have ended.
    pub awaits_flows: bool,
}

impl Routes {
    /// Those that an earlier process left on these interfaces.
    pub fn adopt(interfaces: &[u32]) -> Result<Self> {
        let all = VipRoute::all(None).context("cannot list the routes")?;
        let present = all.into_iter().filter(|it| interfaces.contains(&it.ifindex)).collect();
        Ok(Self { present, is_in_doubt: false, awaits_flows: false })
    }

    pub fn vips(&self) -> BTreeSet<IpAddr> {
        self.present.iter().map(|it| it.vip).collect()
    }

    /// `ifindex` is None if the node must announce nothing. `servable` is None after a failed write to the maps:
    /// those still forward, so the routes stay.
    fn wanted(
        &self,
        table: u32,
        ifindex: Option<u32>,
        servable: Option<BTreeSet<IpAddr>>,
    ) -> BTreeSet<VipRoute> {
        let Some(ifindex) = ifindex else { return BTreeSet::new() };
        servable
            .unwrap_or_else(|| self.vips())
            .into_iter()
            .map(|vip| VipRoute { table, vip, ifindex })
            .collect()
    }
}

impl Owner {
    /// Until the node is ready, the routes stay as the last process left them.
    pub fn sync_routes(&mut self) -> Result<()> {
        let (config, topology) = (&self.desired.config, &self.observer.topology);
        let is_on = config.announce == Announce::Route && !self.node.drained;
        if is_on && !self.progress.is_ready {
            return Ok(());
        }
        let table = config.route_table;
        let ifindex = topology.attached_links().find(|link| is_on && link.is_running).map(|link| link.index);
        if std::mem::take(&mut self.routes.is_in_doubt) && is_on {
            let found: BTreeSet<_> =
                VipRoute::all(Some(table)).context("cannot list the routes")?.into_iter().collect();
            self.routes.present.retain(|route| route.table != table || found.contains(route));
        }
        let servable = match self.progress.placed.clone() {
            Some(placed) if ifindex.is_some() => Some(self.servable(&placed)?),
            _ => None,
        };
        let wanted = self.routes.wanted(table, ifindex, servable);
        for route in &wanted - &self.routes.present {
            route
                .add(&mut self.observer.netlink)
                .with_context(|| format!("cannot add a route to {}", route.vip))?;
            self.routes.present.insert(route);
            tracing::info!(vip = %route.vip, table, "announcing a route");
        }
        for route in &self.routes.present - &wanted {
            route
                .remove(&mut self.observer.netlink)
                .with_context(|| format!("cannot remove the route to {}", route.vip))?;
            self.routes.present.remove(&route);
            tracing::info!(vip = %route.vip, table = route.table, "withdrew a route");
        }
        Ok(())
    }

    /// The VIPs with a service that takes new flows, and the announced ones whose drained backends still have flows.
    fn servable(&mut self, placed: &[Placed]) -> Result<BTreeSet<IpAddr>> {
        let pools = || self.roster.pools.iter().zip(placed);
        let taking = pools().filter(|(_, placed)| placed.backends.iter().any(|it| it.slots > 0));
        let mut vips: BTreeSet<_> =
            taking.flat_map(|(pool, _)| &pool.service.vips).map(|vip| vip.address).collect();
        let (at_stake, mut census) = (&self.routes.vips() - &vips, None);
        self.routes.awaits_flows = false;
        for (pool, placed) in pools() {
            let own: Vec<_> =
                pool.service.vips.iter().map(|it| it.address).filter(|it| at_stake.contains(it)).collect();
            let members = pool.members.iter().zip(&placed.backends).take_while(|_| !own.is_empty());
            for (_, backend) in
                members.filter(|(member, _)| member.observed_bar(&pool.service, false).is_none())
            {
                if census.is_none() {
                    // A packet that still reads the old table may begin a flow.
                    self.data_path.maps.grace.wait().context("cannot wait for a grace period")?;
                }
                let now = self.data_path.clock.now()?;
                if census.get_or_insert_with(|| self.data_path.maps.census(now)).of(backend.id).live > 0 {
                    vips.extend(&own);
                    self.routes.awaits_flows = true;
                }
            }
        }
        Ok(vips)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_write_withdraws_no_route_but_a_drained_node_does() {
        let present = BTreeSet::from([VipRoute { table: 108, vip: [203, 0, 113, 1].into(), ifindex: 2 }]);
        let routes = Routes { present: present.clone(), is_in_doubt: false, awaits_flows: false };
        assert!(routes.wanted(108, Some(2), None) == present);
        assert!(routes.wanted(108, Some(2), Some(BTreeSet::new())).is_empty());
        assert!(routes.wanted(108, None, None).is_empty());
    }
}
