//! Counts what the client sends to each service, with nftables, as the truth that lb's counters must match.

use std::fmt::Write;

use lb_tests::{Family, Host, shell};
use serde_json::Value;

use crate::services::Service;

pub struct Meter(Host);

impl Meter {
    pub fn install(client: &Host) -> Self {
        let mut rules = String::new();
        for service in Service::all() {
            let (ip, vip) = (if service.family == Family::V4 { "ip" } else { "ip6" }, service.vip());
            let (address, port) = (vip.ip(), vip.port());
            write!(rules, "{ip} daddr {address} meta l4proto {{ tcp, udp }} th dport {port} counter; ")
                .unwrap();
        }
        let chain = format!("chain out {{ type filter hook output priority 0; {rules} }}");
        shell(client, &format!("nft 'table inet sent {{ {chain}; }}'"));
        Self(client.clone())
    }

    /// Packets and bytes, in the order of `Service::all`.
    pub fn read(&self) -> Vec<[u64; 2]> {
        let listing: Value =
            serde_json::from_str(&shell(&self.0, "nft --json list table inet sent")).unwrap();
        let rules =
            listing["nftables"].as_array().unwrap().iter().filter_map(|it| it["rule"]["expr"].as_array());
        let counters = rules.map(|expressions| &expressions.last().unwrap()["counter"]);
        counters.map(|counter| ["packets", "bytes"].map(|key| counter[key].as_u64().unwrap())).collect()
    }
}
