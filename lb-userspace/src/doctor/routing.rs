//! Findings about the parts of the kernel's routing that lb goes round, or does not follow.

use lb_host::net::{Topology, unfollowed_rules};
use lb_host::nic::finding::{Finding, Severity};
use lb_model::config::Config;
use lb_model::hop::{Caveat, Outage};

pub fn examine(topology: &Topology, config: &Config) -> Vec<Finding> {
    let warning =
        |problem| Finding { severity: Severity::Warning, ..Finding::of_problem("routing_rule", problem) };
    let rules = unfollowed_rules(topology, config).into_iter().map(warning);
    rules.chain(topology.excess_macs().map(|problem| Finding::of_problem("mac_addresses", problem))).collect()
}

/// The name of the check, what it found, and the remedy.
pub fn advice(caveat: &Caveat, is_ipv4: bool) -> (&'static str, &'static str, String) {
    const LOST_HOP: &str = "a next hop is lost";
    const STRAY_CHECKS: &str = "for http, dns and udp checks to go round it too, set";
    match caveat {
        Caveat::UnusableNextHop { interface, outage: Outage::NotAttached, .. } => (
            "multipath",
            "a next hop is left out",
            format!("add {interface:?} to `interfaces` or --iface, and run `lb reload`"),
        ),
        Caveat::UnusableNextHop { outage: Outage::LinkDown, .. } => {
            let key = format!("net.ipv{}.conf.all.ignore_routes_with_linkdown", if is_ipv4 { 4 } else { 6 });
            ("multipath", LOST_HOP, format!("repair the link; {STRAY_CHECKS} {key} = 1"))
        }
        Caveat::UnusableNextHop { .. } if is_ipv4 => (
            "multipath",
            LOST_HOP,
            format!("repair the gateway; {STRAY_CHECKS} net.ipv4.fib_multipath_use_neigh = 1"),
        ),
        Caveat::UnusableNextHop { .. } => {
            ("multipath", LOST_HOP, "repair the gateway, or take it out of the route".into())
        }
        Caveat::Encapsulation { .. } => (
            "route_encap",
            "packets leave without the route's encapsulation",
            "unless the next hop routes plain packets too, give the backends a route without `encap`".into(),
        ),
        Caveat::BorrowedSource { vip, .. } | Caveat::VipSource { vip } => (
            "source_address",
            "no good address to send from",
            format!("give the interface that has {vip} another address, which is no VIP"),
        ),
        Caveat::Other => {
            ("next_hop", "a flaw in the route", "run the daemon's own release of `lb doctor`".into())
        }
    }
}
