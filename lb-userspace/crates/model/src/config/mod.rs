//! What the operator asks for, parsed into types. Uses only `problem`.
//!
//! `schema` declares the file's keys once, for serde. `file` turns them into a [`Config`], and `export` back.

mod access;
mod address;
mod address_pool;
mod chance;
mod check;
mod check_export;
mod check_file;
mod check_rules;
#[cfg(test)]
mod check_tests;
mod command;
mod discover;
mod disk;
mod export;
mod field;
mod file;
mod invisible;
mod keyword;
mod kubernetes;
mod limits;
mod nat;
mod node;
mod notify;
mod persistence;
mod picking;
mod prefix;
mod quic;
mod schema;
mod service;
mod succession;
mod sync;
#[cfg(test)]
mod tests;
mod validate;
mod values;
mod vip;
mod vip_rules;

use std::collections::BTreeSet;
use std::net::IpAddr;

use keyword::serde_as_text;
use lb_table::DEFAULT_KEY;

use crate::problem::{Kind, Problem};

pub use access::{Access, Denial, Denied, DenyFile, MAX_PREFIXES};
pub use address::{BackendAddress, BackendSelector, parse_ip};
pub use address_pool::{AddressPool, AddressRange};
pub use check::{Check, CheckKind, DnsCheck, Exchange, ExecCheck, GrpcCheck, HttpCheck, Timing, Tls};
pub use command::CommandLine;
pub use discover::{Discover, Families, Query};
pub use disk::{read_at_once, read_text};
pub use export::{deny_line, text as quoted};
pub use file::{parse, read, refuse_blank};
pub use keyword::{
    Affinity, Announce, BackendKind, Keyword, Mode, OnDown, Pick, SyncFlows, Tracking, Unmatched,
    WhenAllDown, XdpMode, by_word,
};
pub use kubernetes::{Kubernetes, ObjectKey};
pub use nat::Nat;
pub use notify::{Notify, NotifyOf, UpOrDown};
pub use persistence::Persistence;
pub use prefix::{Prefix, PrefixSet};
pub use quic::{QuicLb, ServerId};
pub use service::{Backend, Service, Wrapping};
pub use succession::predecessors;
pub use sync::{FlowSync, SyncKey};
pub use values::{BackendName, InterfaceName, ServiceName, Weight, parse_duration};
pub use vip::{PortRange, Vip, parse_vip_prefix, protocol_word};

#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub interfaces: Vec<InterfaceName>,
    pub announce: Announce,
    /// The kernel's routing table that `Announce::Route` fills.
    pub route_table: u32,
    pub capacity: Capacity,
    pub hash_key: String,
    pub nat: Nat,
    /// The other balancers. The list may have this node's own addresses too.
    pub peers: Vec<IpAddr>,
    /// None without a `sync_key_file`.
    pub sync: Option<FlowSync>,
    pub denied: Denied,
    /// What becomes of packets for a VIP's address that no service takes.
    pub unmatched: Unmatched,
    /// How a cluster's Services are served, with `--kubernetes`.
    pub kubernetes: Option<Kubernetes>,
    pub services: Vec<Service>,
}

/// The limits that cost memory, and so are set at start-up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Capacity {
    pub max_flows: u32,
    pub max_services: u16,
    pub max_nat_flows: u32,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            interfaces: Vec::new(),
            announce: Announce::default(),
            route_table: 108,
            capacity: Capacity { max_flows: 4_000_000, max_services: 1024, max_nat_flows: 1_000_000 },
            hash_key: DEFAULT_KEY.to_owned(),
            nat: Nat::default(),
            peers: Vec::new(),
            sync: None,
            denied: Denied::default(),
            unmatched: Unmatched::default(),
            kubernetes: None,
            services: Vec::new(),
        }
    }
}

impl Config {
    pub fn service(&self, name: &ServiceName) -> Option<&Service> {
        self.services.iter().find(|service| service.name == *name)
    }

    pub fn translates(&self) -> bool {
        self.services.iter().any(Service::translates)
    }

    /// Those of `exec` checks and `notify`, each as often as it is named.
    pub fn programs(&self) -> impl Iterator<Item = &String> {
        self.services.iter().flat_map(Service::commands).map(|command| &command.program)
    }

    /// The addresses that lb adds to the host, if it lacks them.
    pub fn held_addresses(&self) -> BTreeSet<IpAddr> {
        let mut held =
            if self.announce == Announce::Address { self.vip_addresses() } else { BTreeSet::new() };
        if self.translates() && !self.shares_nat_sources() {
            held.extend(&self.nat.sources);
        }
        held
    }

    /// What `announce = "route"` announces beside the VIPs.
    pub fn routed_nat_sources(&self) -> impl Iterator<Item = Prefix> {
        let is_wanted = self.shares_nat_sources() && self.translates();
        self.nat.sources.iter().filter(move |_| is_wanted).map(|&source| source.into())
    }

    /// That of each VIP, as often as it is named.
    pub fn vip_prefixes(&self) -> impl Iterator<Item = Prefix> {
        self.services.iter().flat_map(|service| &service.vips).map(Vip::prefix)
    }

    /// Without those of wide prefixes.
    pub fn vip_addresses(&self) -> BTreeSet<IpAddr> {
        self.vip_prefixes().flat_map(Prefix::addresses).collect()
    }

    /// With all that DNS and Kubernetes have given, as if the file listed it. None if nothing comes from them.
    pub fn resolved(&self) -> Option<Self> {
        if self.kubernetes.is_none() && !self.services.iter().any(Service::finds_backends) {
            return None;
        }
        let mut config = Self { kubernetes: None, ..self.clone() };
        for service in &mut config.services {
            (service.discover, service.origin) = (None, None);
            service.backends.iter_mut().for_each(|backend| backend.discovered = false);
        }
        Some(config)
    }

    /// The service with this name, or with this VIP.
    pub fn select(&self, selector: &str) -> Result<&Service, Problem> {
        let vip = selector.parse::<Vip>().ok();
        let is_it = |service: &&Service| {
            service.name.as_str() == selector || vip.is_some_and(|vip| service.vips.contains(&vip))
        };
        self.services.iter().find(is_it).ok_or_else(|| {
            let names: Vec<_> = self.services.iter().map(|service| service.name.as_str()).collect();
            let unknown = Problem::unknown("service", selector, &names);
            let unknown = if names.is_empty() {
                unknown.help("add one with `lb service add NAME VIP`")
            } else {
                unknown
            };
            unknown.kind(Kind::NotFound)
        })
    }

    /// The selected service, or the only one.
    pub fn select_or_only(&self, selector: Option<&str>) -> Result<&Service, Problem> {
        match (selector, self.services.as_slice()) {
            (Some(selector), _) => self.select(selector),
            (None, [only]) => Ok(only),
            (None, []) => {
                Err(Problem::new("there is no service").help("add one with `lb service add NAME VIP`"))
            }
            (None, several) => Err(Problem::new(format!("there are {} services", several.len()))
                .help(format!("pick one, as in --service {}", several[0].name))
                .kind(Kind::Usage)),
        }
    }
}
