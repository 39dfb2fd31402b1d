//! Learns from a `vrrp_instance` where the VIPs are held, and by which hosts.

use std::net::IpAddr;

use super::STAYS;
use super::statement::Statement;
use crate::import::ipvs::{self, Setup};
use crate::import::notes::Notes;

/// The block stays with keepalived, so what cannot be understood in it is no error here.
pub fn read(block: &Statement, setup: &mut Setup, notes: &mut Notes) {
    notes.stays(&block.line, STAYS);
    let interface =
        block.children().iter().find(|it| it.keyword == "interface").and_then(|it| it.arguments.first());
    for statement in block.children() {
        let line = &statement.line;
        match statement.keyword.as_str() {
            "virtual_ipaddress" | "virtual_ipaddress_excluded" => {
                for entry in statement.children() {
                    let device =
                        entry.arguments.iter().skip_while(|word| *word != "dev").nth(1).or(interface);
                    let device = device.and_then(|name| name.parse().ok());
                    setup.floating.extend(address(&entry.keyword).map(|ip| (ip, device)));
                }
            }
            "unicast_src_ip" | "mcast_src_ip" => {
                setup.own_addresses.extend(statement.arguments.first().and_then(|word| address(word)));
            }
            "unicast_peer" => {
                setup.peers.extend(statement.children().iter().filter_map(|it| address(&it.keyword)));
            }
            "lvs_sync_daemon_interface" => notes.left_out(line, ipvs::NO_SYNC),
            "use_vmac" => {
                notes.changed(
                    line,
                    "lb takes only frames for this host's MAC addresses; remove it, or test it first",
                );
            }
            _ => {}
        }
    }
}

fn address(word: &str) -> Option<IpAddr> {
    word.split('/').next()?.parse().ok()
}
