//! The keys of the config file, in the order in which they are written.

use serde::{Deserialize, Serialize};

use super::field::{DurationText, Field, List, TextOr};

type Key<T> = Option<Field<T>>;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ConfigKeys {
    pub interfaces: Option<List<String>>,
    pub announce: Key<String>,
    pub route_table: Key<i64>,
    pub max_flows: Key<i64>,
    pub max_services: Key<i64>,
    pub max_nat_flows: Key<i64>,
    pub nat_sources: Option<List<String>>,
    pub nat_ports: Key<String>,
    pub hash_key: Key<String>,
    pub peers: Option<List<String>>,
    pub sync_key_file: Key<String>,
    pub sync_port: Key<i64>,
    pub sync_flows: Key<String>,
    pub deny: Option<List<String>>,
    pub deny_file: Key<String>,
    pub unmatched: Key<String>,
    pub kubernetes: Key<KubernetesKeys>,
    pub service: Option<List<ServiceKeys>>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ServiceKeys {
    pub name: Key<String>,
    pub vip: Option<List<String>>,
    pub mode: Key<String>,
    pub gue_port: Key<i64>,
    pub algorithm: Key<String>,
    pub vnodes: Key<i64>,
    pub pick: Key<String>,
    pub affinity: Key<String>,
    pub quic_lb: Key<QuicLbKeys>,
    pub persistence: Key<TextOr<PersistenceKeys>>,
    pub tracking: Key<String>,
    pub idle_timeout: Key<DurationText>,
    pub close_timeout: Key<DurationText>,
    pub drain_timeout: Key<DurationText>,
    pub on_down: Key<String>,
    pub min_backends: Key<i64>,
    pub when_all_down: Key<String>,
    pub slow_start: Key<DurationText>,
    pub max_load: Key<f64>,
    pub second_chance: Key<bool>,
    pub deny: Option<List<String>>,
    pub clients: Option<List<String>>,
    pub client_rate: Key<i64>,
    pub check: Option<List<TextOr<Box<CheckKeys>>>>,
    pub syn_check: Key<bool>,
    pub notify: Option<List<TextOr<Box<NotifyKeys>>>>,
    pub discover: Key<DiscoverKeys>,
    pub backends: Option<List<TextOr<Box<BackendKeys>>>>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct BackendKeys {
    pub address: Key<String>,
    pub name: Key<String>,
    pub weight: Key<i64>,
    pub drain: Key<bool>,
    pub backup: Key<bool>,
    pub max_flows: Key<i64>,
    pub server_id: Key<TextOr<i64>>,
    pub check: Option<List<TextOr<Box<CheckKeys>>>>,
    pub notify: Option<List<TextOr<Box<NotifyKeys>>>>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NotifyKeys {
    pub command: Option<List<String>>,
    pub on: Key<String>,
    pub of: Key<String>,
    pub initially: Key<String>,
    pub timeout: Key<DurationText>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PersistenceKeys {
    pub timeout: Key<DurationText>,
    pub ipv4_prefix: Key<i64>,
    pub ipv6_prefix: Key<i64>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct QuicLbKeys {
    pub config_id: Key<i64>,
    pub server_id_length: Key<i64>,
    pub nonce_length: Key<i64>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DiscoverKeys {
    pub dns: Key<String>,
    pub srv: Key<String>,
    pub port: Key<i64>,
    pub family: Key<String>,
    pub servers: Option<List<String>>,
    pub tcp: Key<bool>,
    pub min_ttl: Key<DurationText>,
    pub max_ttl: Key<DurationText>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct KubernetesKeys {
    pub class: Key<String>,
    pub all: Key<bool>,
    pub mode: Key<String>,
    pub algorithm: Key<String>,
    pub backends: Key<String>,
    pub kube_proxy_port: Key<i64>,
    pub lease: Key<String>,
    pub pool: Option<List<PoolKeys>>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PoolKeys {
    pub name: Key<String>,
    pub addresses: Option<List<String>>,
    pub auto_assign: Key<bool>,
}

/// Those of every kind of check.
#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CheckKeys {
    pub kind: Key<String>,
    pub address: Key<String>,
    pub port: Key<i64>,
    pub command: Option<List<String>>,
    pub service: Key<String>,
    pub path: Key<String>,
    pub host: Key<String>,
    pub status: Option<List<TextOr<i64>>>,
    pub tls: Key<bool>,
    pub verify: Key<bool>,
    pub ca_file: Key<String>,
    pub query: Key<String>,
    pub record: Key<String>,
    pub send: Key<String>,
    pub send_hex: Key<String>,
    pub expect: Key<String>,
    pub expect_hex: Key<String>,
    pub digest: Key<String>,
    pub interval: Key<DurationText>,
    pub retry_interval: Key<DurationText>,
    pub timeout: Key<DurationText>,
    pub rise: Key<i64>,
    pub fall: Key<i64>,
}
