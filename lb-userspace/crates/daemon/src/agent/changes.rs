//! The settings and addresses that the agent changes on its host.

use std::fs;
use std::net::IpAddr;

use anyhow::{Context, Result};
use lb_dataplane::{HostChange, Journal, Pins};
use lb_host::net::address::{Holder, HostAddress};
use lb_host::net::{Netlink, Topology, VipRoute};
use lb_model::config::Prefix;
use lb_model::problem::Problem;

/// The index of `lo` in every namespace.
pub const LOOPBACK: u32 = 1;
/// The values of `arp_ignore` with which no interface answers for an address on `lo`.
const HIDES_LO: [i32; 3] = [1, 2, 8];

fn path(setting: &str) -> String {
    format!("/proc/sys/net/ipv4/conf/{setting}")
}

fn read(setting: &str) -> Result<i32> {
    let text = fs::read_to_string(path(setting)).with_context(|| format!("cannot read {}", path(setting)))?;
    Ok(text.trim().parse()?)
}

fn on_loopback(vip: IpAddr) -> HostAddress {
    HostAddress { ifindex: LOOPBACK, net: vip.into(), holder: Holder::Agent }
}

fn local_route(vip: Prefix) -> VipRoute {
    VipRoute { table: VipRoute::LOCAL_TABLE, vip, ifindex: LOOPBACK }
}

/// Each is written down before it is made, so that any later process can undo it.
pub struct Changes(Journal);

impl Changes {
    pub fn open(pins: &Pins) -> Result<Self> {
        Journal::open(pins).map(Self)
    }

    pub fn make(&mut self, netlink: &mut Netlink, topology: &Topology, all: &[Prefix]) -> Result<()> {
        if all.iter().any(|it| it.is_ipv4()) {
            // The kernel heeds the greater of an interface's value and that of `all`.
            self.set_if("all/arp_ignore", 1, |value| !HIDES_LO.contains(&value))?;
            self.set_if("all/arp_announce", 2, |value| value < 2)?;
            let filters_all = read("all/rp_filter")?;
            for name in topology.served_links().map(|link| &link.name) {
                self.set_if(&format!("{name}/arp_ignore"), 1, |value| {
                    value != 0 && !HIDES_LO.contains(&value)
                })?;
                // Clients' packets come in here even if the route back to them leaves elsewhere.
                self.set_if(&format!("{name}/rp_filter"), 2, |value| value.max(filters_all) == 1)?;
            }
        }
        let (vips, prefixes) = Prefix::split_singles(all.iter().copied());
        self.hold_prefixes(netlink, &prefixes)?;
        // An agent whose pins died left these, and no record of them.
        for orphan in
            topology.addresses.iter().filter(|it| it.holder == Holder::Agent && vips.contains(&it.ip()))
        {
            self.0.record(&HostChange::Held(orphan.ip()))?;
        }
        for &vip in vips.iter().filter(|&&vip| topology.addresses.iter().all(|it| it.ip() != vip)) {
            self.0.record(&HostChange::Held(vip))?;
            on_loopback(vip).add(netlink).map_err(|error| {
                Problem::new(format!("cannot add the VIP {vip} to lo"))
                    .because(error)
                    .help("check that lo has this IP family on")
            })?;
            tracing::info!(%vip, "holding an address");
        }
        self.undo(netlink, |change| match change {
            HostChange::Held(vip) => !vips.contains(vip),
            HostChange::HeldPrefix(prefix) => !prefixes.contains(prefix),
            HostChange::Set { .. } => false,
        })
    }

    fn hold_prefixes(&mut self, netlink: &mut Netlink, prefixes: &[Prefix]) -> Result<()> {
        if prefixes.is_empty() {
            return Ok(());
        }
        let present = VipRoute::all(Some(VipRoute::LOCAL_TABLE)).context("cannot list the routes")?;
        for &prefix in prefixes {
            self.0.record(&HostChange::HeldPrefix(prefix))?;
            if !present.contains(&local_route(prefix)) {
                local_route(prefix).add(netlink).map_err(|error| {
                    Problem::new(format!("cannot add a local route to {prefix}"))
                        .because(error)
                        .help("check that lo is up, with this IP family on")
                })?;
                tracing::info!(vip = %prefix, "holding a prefix");
            }
        }
        Ok(())
    }

    fn set_if(&mut self, setting: &str, value: i32, is_wrong: impl Fn(i32) -> bool) -> Result<()> {
        let before = read(setting)?;
        if is_wrong(before) {
            if !self
                .0
                .changes()
                .any(|change| matches!(change, HostChange::Set { setting: known, .. } if known == setting))
            {
                self.0.record(&HostChange::Set { setting: setting.to_owned(), before })?;
            }
            fs::write(path(setting), value.to_string()).map_err(|error| {
                let help = format!("set it to {value} from outside, as with a container's --sysctl");
                Problem::new(format!("cannot write {}", path(setting))).because(error).help(help)
            })?;
            tracing::info!(setting, before, now = value, "changed a setting");
        }
        Ok(())
    }

    /// Addresses go first, or the host would answer ARP for them in between.
    pub fn undo(&mut self, netlink: &mut Netlink, is_meant: impl Fn(&HostChange) -> bool) -> Result<()> {
        let mut changes: Vec<_> = self.0.changes().filter(is_meant).collect();
        changes.sort_by_key(|change| matches!(change, HostChange::Set { .. }));
        for change in changes {
            match &change {
                HostChange::Held(vip) => on_loopback(*vip)
                    .remove(netlink)
                    .with_context(|| format!("cannot remove {vip} from lo"))?,
                HostChange::HeldPrefix(prefix) => local_route(*prefix)
                    .remove(netlink)
                    .with_context(|| format!("cannot remove the local route to {prefix}"))?,
                // It fails if the interface is gone, or if it failed the first time too.
                HostChange::Set { setting, before } => drop(fs::write(path(setting), before.to_string())),
            }
            self.0.erase(&change);
        }
        Ok(())
    }
}
