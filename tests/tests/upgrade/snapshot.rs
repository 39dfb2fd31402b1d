//! What the daemon reports at one moment, cut down to what must survive an upgrade.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use crate::node::Node;
use crate::services::Service;

const FLOW_KEYS: [&str; 8] =
    ["service", "protocol", "client", "vip", "backend", "state", "follows_table", "nat_source"];

pub struct Snapshot {
    status: Value,
    flows: Vec<Value>,
}

/// A later build may report more keys.
fn pick(object: &Value, keys: &[&str]) -> String {
    let values: Vec<_> = keys.iter().map(|&key| format!("{key}={}", object.get(key).expect(key))).collect();
    values.join(" ")
}

fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap()
}

impl Snapshot {
    pub fn take(node: &Node) -> Self {
        let flows = node.lb("flows --json").lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        Self { status: serde_json::from_str(&node.lb("status --json")).unwrap(), flows }
    }

    fn service(&self, service: Service) -> &Value {
        list(&self.status["services"]).iter().find(|it| it["name"] == service.name()).unwrap()
    }

    /// In the order of the lab's backends.
    pub fn backends(&self, service: Service) -> &[Value] {
        list(&self.service(service)["backends"])
    }

    pub fn count(&self, service: Service, backend: usize, key: &str) -> u64 {
        self.backends(service)[backend][key].as_u64().unwrap()
    }

    /// Packets and bytes, in the order of `Service::all`.
    pub fn traffic(&self) -> Vec<[u64; 2]> {
        let sum = |service, key| self.backends(service).iter().map(|it| it[key].as_u64().unwrap()).sum();
        Service::all().map(|service| [sum(service, "packets"), sum(service, "bytes")]).collect()
    }

    /// Only the reasons that have occurred.
    pub fn drops(&self) -> BTreeMap<&str, u64> {
        let drops = self.status["drops"].as_object().unwrap().iter();
        drops
            .map(|(reason, count)| (reason.as_str(), count.as_u64().unwrap()))
            .filter(|it| it.1 > 0)
            .collect()
    }

    pub fn program_ids(&self) -> Vec<u32> {
        list(&self.status["interfaces"]).iter().map(|it| it["program_id"].as_u64().unwrap() as u32).collect()
    }

    /// The overrides, each service's table, and each backend's weight, drain and health.
    pub fn settings(&self) -> BTreeSet<String> {
        let overrides = list(&self.status["overrides"]).iter();
        let mut settings: BTreeSet<_> =
            overrides.map(|it| pick(it, &["service", "backend", "change"])).collect();
        for service in Service::all() {
            settings.insert(pick(self.service(service), &["name", "table_digest"]));
            for backend in self.backends(service) {
                let keys = ["address", "weight", "state", "health", "slots"];
                settings.insert(format!("{} {}", service.name(), pick(backend, &keys)));
            }
        }
        settings
    }

    /// One for each line of `lb flows`.
    pub fn flows(&self) -> Vec<String> {
        self.flows.iter().map(|flow| pick(flow, &FLOW_KEYS)).collect()
    }

    pub fn has_flow_off_table(&self, service: Service, protocol: &str) -> bool {
        self.flows.iter().any(|flow| {
            flow["service"] == service.name()
                && flow["protocol"] == protocol
                && flow["follows_table"] == false
        })
    }
}
