//! Writes a config as a file that reads back the same.
//!
//! Serde turns the schema into TOML values. Their layout is ours, since nodes of different releases compare the text in etcd.

use std::fmt::{self, Display};
use std::time::Duration;

use serde::Serialize;
use toml::{Table, Value};

use super::field::{DurationText, Field, List, TextOr};
use super::schema::{BackendKeys, ConfigKeys, ServiceKeys};
use super::{Backend, Config, FlowSync, Keyword, Service, SyncFlows, Weight, check_export, notify};

/// Lists that are written as a single value if they have one item.
const OFTEN_SINGLE: [&str; 3] = ["vip", "check", "status"];

pub fn text(value: impl Display) -> String {
    // JSON's escapes are TOML's too, and keep any text on one line. They leave out DEL and the C1 controls.
    let escape = |it: char| if it.is_control() { format!("\\u{:04x}", u32::from(it)) } else { it.into() };
    serde_json::Value::from(value.to_string()).to_string().chars().map(escape).collect()
}

/// Each key that has a value, with the value on one line.
fn pairs(keys: &impl Serialize) -> Vec<(String, String)> {
    let table = Table::try_from(keys).expect("the schema holds only what TOML can");
    table
        .into_iter()
        .map(|(key, value)| {
            let value = inline(&key, &value);
            (key, value)
        })
        .collect()
}

fn inline(key: &str, value: &Value) -> String {
    match value {
        Value::String(value) => text(value),
        Value::Array(items) if items.len() == 1 && OFTEN_SINGLE.contains(&key) => inline(key, &items[0]),
        Value::Array(items) => {
            format!("[{}]", items.iter().map(|it| inline(key, it)).collect::<Vec<_>>().join(", "))
        }
        Value::Table(table) => {
            let pairs: Vec<_> =
                table.iter().map(|(key, value)| format!("{key} = {}", inline(key, value))).collect();
            format!("{{ {} }}", pairs.join(", "))
        }
        other => other.to_string(),
    }
}

pub(super) fn word(value: impl Display) -> Field<String> {
    Field::new(value.to_string())
}

pub(super) fn words(values: impl IntoIterator<Item: Display>) -> Option<List<String>> {
    let list: Vec<_> = values.into_iter().map(word).collect();
    if list.is_empty() { None } else { Some(list) }
}

pub(super) fn number(value: impl Into<i64>) -> Field<i64> {
    Field::new(value.into())
}

pub(super) fn duration(duration: Duration) -> Field<DurationText> {
    Field::new(DurationText(humantime::format_duration(duration).to_string()))
}

pub(super) fn unless<T: PartialEq>(default: &T, value: T) -> Option<T> {
    if value == *default { None } else { Some(value) }
}

/// The top-level `deny` as a line of a file, or nothing if it is empty.
pub fn deny_line(config: &Config) -> String {
    let prefixes: Vec<_> = config.denied.listed.iter().map(text).collect();
    if prefixes.is_empty() { String::new() } else { format!("deny = [{}]\n", prefixes.join(", ")) }
}

impl Display for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let defaults = Self::default();
        let lasting = self.denied.by_command.iter().filter(|it| it.until.is_none()).map(|it| &it.prefix);
        let keys = ConfigKeys {
            interfaces: words(&self.interfaces),
            announce: Some(word(self.announce)),
            route_table: unless(&defaults.route_table, self.route_table).map(number),
            max_flows: Some(number(self.capacity.max_flows)),
            max_services: unless(&defaults.capacity.max_services, self.capacity.max_services).map(number),
            max_nat_flows: unless(&defaults.capacity.max_nat_flows, self.capacity.max_nat_flows).map(number),
            nat_sources: words(&self.nat.sources),
            nat_ports: self.nat.ports.map(word),
            hash_key: unless(&defaults.hash_key, self.hash_key.clone()).map(word),
            peers: words(&self.peers),
            sync_key_file: self.sync.as_ref().map(|it| word(it.key_file.display())),
            sync_port: self.sync.as_ref().and_then(|it| unless(&FlowSync::DEFAULT_PORT, it.port)).map(number),
            sync_flows: self.sync.as_ref().and_then(|it| unless(&SyncFlows::default(), it.flows)).map(word),
            deny: words(self.denied.listed.iter().chain(lasting)),
            deny_file: self.denied.file.as_ref().map(|file| word(file.path.display())),
            unmatched: unless(&defaults.unmatched, self.unmatched).map(word),
            kubernetes: self.kubernetes.as_ref().map(|it| Field::new(it.keys())),
            service: None,
        };
        pairs(&keys).iter().try_for_each(|(key, value)| writeln!(f, "{key} = {value}"))?;
        for denial in self.denied.by_command.iter().filter(|it| it.until.is_some()) {
            writeln!(f, "# {} is denied by command{}", denial.prefix, denial.end())?;
        }
        for service in &self.services {
            let Some(origin) = &service.origin else {
                write!(f, "\n{service}")?;
                continue;
            };
            // A start from this file makes it again from the cluster.
            writeln!(f, "\n# From the Kubernetes Service {origin}:")?;
            service.to_string().lines().try_for_each(|line| writeln!(f, "# {line}"))?;
        }
        Ok(())
    }
}

impl Service {
    /// Each key but `name` and `backends` that has a value, with the value in TOML.
    pub fn keys(&self) -> Vec<(String, String)> {
        pairs(&ServiceKeys {
            name: None,
            vip: Some(self.vips.iter().map(word).collect()),
            mode: Some(word(self.mode)),
            gue_port: self.gue_port.map(|port| number(port.get())),
            algorithm: Some(word(self.algorithm.word())),
            vnodes: self.vnodes.map(|vnodes| number(vnodes.get())),
            affinity: Some(word(self.affinity)),
            quic_lb: self.quic_lb.map(|it| Field::new(it.keys())),
            deny: words(&*self.access.deny),
            clients: words(&*self.access.clients),
            client_rate: self.access.client_rate.map(|rate| number(rate.get())),
            pick: Some(word(self.pick)),
            persistence: self.persistence.map(|it| Field::new(it.keys())),
            min_backends: Some(number(self.min_backends)),
            tracking: Some(word(self.tracking)),
            idle_timeout: self.idle_timeout.map(duration),
            close_timeout: self.close_timeout.map(duration),
            drain_timeout: self.drain_timeout.map(duration),
            on_down: Some(word(self.on_down)),
            when_all_down: Some(word(self.when_all_down)),
            slow_start: self.slow_start.map(duration),
            max_load: self.max_load.map(Field::new),
            second_chance: unless(&false, self.second_chance).map(Field::new),
            check: self.checks.as_deref().map(check_export::checks),
            syn_check: unless(&true, self.syn_check).map(Field::new),
            notify: notify::keys(&self.notify),
            discover: self.discover.as_ref().map(|it| Field::new(it.keys())),
            backends: None,
        })
    }
}

impl Display for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "[[service]]\nname = {}", text(&self.name))?;
        let defaults = Self::new(self.name.clone(), Vec::new()).keys();
        for (key, value) in self.keys().into_iter().filter(|pair| !defaults.contains(pair)) {
            writeln!(f, "{key} = {value}")?;
        }
        writeln!(f, "backends = [")?;
        for it in &self.backends {
            let value = Value::try_from(backend(it)).map_err(|_| fmt::Error)?;
            let mark = if it.discovered && self.discover.is_some() { "# discovered: " } else { "" };
            writeln!(f, "  {mark}{},", inline("backends", &value))?;
        }
        writeln!(f, "]")
    }
}

impl Backend {
    /// The value of one of its keys in TOML, if it has one.
    pub fn key(&self, key: &str) -> Option<String> {
        pairs(&backend_keys(self)).into_iter().find(|(name, _)| name == key).map(|(_, value)| value)
    }
}

fn backend(backend: &Backend) -> TextOr<BackendKeys> {
    if *backend == (Backend { discovered: backend.discovered, ..Backend::new(backend.address) }) {
        return TextOr::Text(word(backend.address));
    }
    TextOr::Other(Field::new(backend_keys(backend)))
}

fn backend_keys(backend: &Backend) -> BackendKeys {
    BackendKeys {
        address: Some(word(backend.address)),
        name: backend.name.as_ref().map(word),
        weight: unless(&Weight::default(), backend.weight).map(|weight| number(weight.0)),
        drain: unless(&false, backend.drain).map(Field::new),
        backup: unless(&false, backend.backup).map(Field::new),
        max_flows: backend.max_flows.map(|limit| number(limit.get())),
        server_id: backend.server_id.as_ref().map(|id| Field::new(TextOr::Text(word(id)))),
        check: backend.checks.as_deref().map(check_export::checks),
        notify: notify::keys(&backend.notify),
    }
}
