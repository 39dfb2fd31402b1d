//! `announce = "route"`: keeps a route to each VIP that this node can serve.

use std::collections::BTreeSet;
use std::net::IpAddr;

use anyhow::{Context, Result};
use lb_dataplane::{DataPath, Placement};
use lb_host::net::VipRoute;
use lb_model::plan::Pools;
use lb_model::state::State;

use super::observer::Observer;

pub struct Routes {
    present: BTreeSet<VipRoute>,
    /// The kernel removes routes with their link, and so may anyone else.
    is_in_doubt: bool,
    /// Whether one stays only until some flows have ended.
    awaits_flows: bool,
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

    /// Has the next `sync` check the kernel's table.
    pub fn doubt(&mut self) {
        self.is_in_doubt = true;
    }

    pub fn awaits_flows(&self) -> bool {
        self.awaits_flows
    }

    /// Unless `is_on`, it withdraws every route. `placement` is None after a failed write.
    pub fn sync(
        &mut self,
        is_on: bool,
        state: &State,
        placement: Option<&Placement>,
        observer: &mut Observer,
        data_path: &DataPath,
    ) -> Result<()> {
        let table = state.config().route_table;
        let ifindex =
            observer.topology.attached_links().find(|link| is_on && link.is_running).map(|link| link.index);
        if std::mem::take(&mut self.is_in_doubt) && is_on {
            let found: BTreeSet<_> =
                VipRoute::all(Some(table)).context("cannot list the routes")?.into_iter().collect();
            self.present.retain(|route| route.table != table || found.contains(route));
        }
        let servable = match placement {
            Some(placement) if ifindex.is_some() => {
                Some(self.servable(&state.pools, placement, data_path)?)
            }
            _ => None,
        };
        let wanted = self.wanted(table, ifindex, servable);
        for route in &wanted - &self.present {
            route
                .add(&mut observer.netlink)
                .with_context(|| format!("cannot add a route to {}", route.vip))?;
            self.present.insert(route);
            tracing::info!(vip = %route.vip, table, "announcing a route");
        }
        for route in &self.present - &wanted {
            route
                .remove(&mut observer.netlink)
                .with_context(|| format!("cannot remove the route to {}", route.vip))?;
            self.present.remove(&route);
            tracing::info!(vip = %route.vip, table = route.table, "withdrew a route");
        }
        Ok(())
    }

    /// The VIPs with a service that takes new flows, and the announced ones whose drained backends still have flows.
    fn servable(
        &mut self,
        pools: &Pools,
        placement: &Placement,
        data_path: &DataPath,
    ) -> Result<BTreeSet<IpAddr>> {
        let pools = || placement.join(pools);
        let taking = pools().filter(|(_, placed)| placed.takes_flows());
        let mut vips: BTreeSet<_> =
            taking.flat_map(|(pool, _)| &pool.service.vips).map(|vip| vip.address).collect();
        let (at_stake, mut counts) = (&self.vips() - &vips, None);
        self.awaits_flows = false;
        for (pool, placed) in pools() {
            let own: Vec<_> =
                pool.service.vips.iter().map(|it| it.address).filter(|it| at_stake.contains(it)).collect();
            if own.is_empty() {
                continue;
            }
            for (_, backend) in
                placed.join(pool).filter(|(member, _)| member.observed_bar(&pool.service, false).is_none())
            {
                if counts.is_none() {
                    // A packet that still reads the old table may begin a flow.
                    data_path.maps.grace.wait().context("cannot wait for a grace period")?;
                }
                let now = data_path.clock.now()?;
                if counts.get_or_insert_with(|| data_path.maps.count_flows(now)).of(backend.id).live > 0 {
                    vips.extend(&own);
                    self.awaits_flows = true;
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
