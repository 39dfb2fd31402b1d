//! The `[kubernetes]` table: which Services are served, with which addresses, and how by default.

use std::fmt;
use std::net::IpAddr;
use std::num::NonZeroU16;
use std::str::FromStr;

use lb_table::Algorithm;

use super::export::{number, unless, word};
use super::field::{Field, Located, Parsed, each, optional};
use super::schema::KubernetesKeys;
use super::validate::{Flaw, Part, flaw};
use super::{AddressPool, AddressRange, BackendKind, Config, Keyword, Mode, serde_as_text};
use crate::problem::{Problem, Quoted};

const MAX_RANGES: usize = 1024;

/// Names an object in a cluster.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ObjectKey {
    pub namespace: String,
    pub name: String,
}

serde_as_text!(ObjectKey);

impl fmt::Display for ObjectKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.namespace, self.name)
    }
}

impl FromStr for ObjectKey {
    type Err = Problem;

    fn from_str(text: &str) -> Result<Self, Problem> {
        let is_name = |part: &str| {
            part.starts_with(|it: char| it.is_ascii_alphanumeric())
                && part.chars().all(|it| it.is_ascii_lowercase() || it.is_ascii_digit() || "-.".contains(it))
        };
        match text.split_once('/') {
            Some((namespace, name)) if is_name(namespace) && is_name(name) => {
                Ok(Self { namespace: namespace.into(), name: name.into() })
            }
            _ => Err(Problem::new(format!("{} is not a namespace and a name", Quoted(text)))
                .help("write it as lb-system/lb, in lower case")),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Kubernetes {
    /// The `loadBalancerClass` of the Services to serve.
    pub class: String,
    /// Whether Services with no class are served too.
    pub all: bool,
    /// These three hold for a Service whose annotations do not choose.
    pub mode: Mode,
    pub algorithm: Algorithm,
    pub backends: BackendKind,
    /// Where kube-proxy answers `/healthz` on each node. None in a cluster that has no such thing.
    pub kube_proxy_port: Option<NonZeroU16>,
    /// The Lease by which the nodes elect their leader.
    pub lease: ObjectKey,
    pub pools: Vec<AddressPool>,
}

impl Kubernetes {
    pub fn new(pools: Vec<AddressPool>) -> Self {
        Self {
            class: "lb.internal/xdp".into(),
            all: false,
            mode: Mode::default(),
            algorithm: Algorithm::default(),
            backends: BackendKind::default(),
            kube_proxy_port: NonZeroU16::new(10_256),
            lease: ObjectKey { namespace: "lb-system".into(), name: "lb".into() },
            pools,
        }
    }

    pub fn ranges(&self) -> impl Iterator<Item = AddressRange> {
        self.pools.iter().flat_map(|pool| &pool.ranges).copied()
    }

    pub fn has_address(&self, ip: IpAddr) -> bool {
        self.pools.iter().any(|pool| pool.contains(ip))
    }

    pub(super) fn read(Field { offset, value: keys, .. }: Field<KubernetesKeys>) -> Parsed<Self> {
        let defaults = Self::new(each(keys.pool, AddressPool::read)?);
        if defaults.pools.is_empty() {
            let help = "add [[kubernetes.pool]], and under it addresses = [\"203.0.113.0/28\"]";
            return Err(Located(offset, Problem::new("kubernetes has no pool of addresses").help(help)));
        }
        let class = optional(keys.class, |it| {
            let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_./".contains(c);
            if (1..=317).contains(&it.value.len()) && it.value.chars().all(is_plain) {
                return Ok(it.value.clone());
            }
            let problem = Problem::new(format!("{} cannot be a loadBalancerClass", Quoted(&it.value)));
            Err(it.fail(
                problem.help("write one such as example.com/edge; all = true takes Services that have none"),
            ))
        })?;
        let backends = optional(keys.backends, Field::keyword)?.unwrap_or_default();
        let mode = optional(keys.mode, Field::keyword)?;
        let port = optional(keys.kube_proxy_port, |it| it.number(0..=65_535))?;
        Ok(Self {
            class: class.unwrap_or_else(|| defaults.class.clone()),
            all: keys.all.is_some_and(|it| it.value),
            mode: mode.unwrap_or(if backends == BackendKind::Pods { Mode::Fullnat } else { defaults.mode }),
            algorithm: optional(keys.algorithm, Field::keyword)?.unwrap_or_default(),
            backends,
            kube_proxy_port: port.map_or(defaults.kube_proxy_port, NonZeroU16::new),
            lease: optional(keys.lease, Field::parse)?.unwrap_or_else(|| defaults.lease.clone()),
            ..defaults
        })
    }

    pub(super) fn keys(&self) -> KubernetesKeys {
        let defaults = Self::new(Vec::new());
        KubernetesKeys {
            class: Some(word(&self.class)),
            all: unless(&false, self.all).map(Field::new),
            mode: Some(word(self.mode)),
            algorithm: unless(&defaults.algorithm, self.algorithm).map(|it| word(it.word())),
            backends: unless(&defaults.backends, self.backends).map(word),
            kube_proxy_port: unless(&defaults.kube_proxy_port, self.kube_proxy_port)
                .map(|it| number(it.map_or(0, NonZeroU16::get))),
            lease: unless(&&defaults.lease, &self.lease).map(word),
            pool: Some(self.pools.iter().map(|pool| Field::new(pool.keys())).collect()),
        }
    }
}

impl Config {
    /// Any Service may ask for any address of a pool, so nothing else may use one.
    pub(super) fn kubernetes_flaw(&self) -> Result<(), Flaw> {
        let Some(settings) = &self.kubernetes else { return Ok(()) };
        let refuse = |error: String, help: &str| flaw(None, Part::Key("kubernetes"), error, help);
        if settings.backends == BackendKind::Pods && !matches!(settings.mode, Mode::Fullnat | Mode::Nat) {
            let error =
                format!("pods cannot be backends in mode \"{}\", as they do not hold the VIP", settings.mode);
            refuse(error, "set mode = \"fullnat\", or backends = \"nodes\"")?;
        }
        for (index, pool) in settings.pools.iter().enumerate() {
            if settings.pools[..index].iter().any(|other| other.name == pool.name) {
                refuse(format!("two pools are named {}", pool.name), "give each a name of its own")?;
            }
        }
        let ranges: Vec<_> = settings.ranges().collect();
        if ranges.len() > MAX_RANGES {
            refuse(
                format!("the pools have more than {MAX_RANGES} ranges"),
                "merge neighbours into wider ones",
            )?;
        }
        for (index, range) in ranges.iter().enumerate() {
            if let Some(other) = ranges[..index].iter().find(|other| other.overlaps(*range)) {
                refuse(
                    format!("the pools' addresses {other} and {range} overlap"),
                    "list each address once",
                )?;
            }
        }
        if let Some(ip) = self.peers.iter().chain(&self.nat.sources).find(|&&ip| settings.has_address(ip)) {
            refuse(format!("{ip} is in a pool, and in peers or nat_sources"), "take it out of the pool")?;
        }
        for (index, service) in self.services.iter().enumerate().filter(|(_, it)| it.origin.is_none()) {
            let is_in_pool =
                |vip: &&super::Vip| ranges.iter().any(|range| range.overlaps(vip.prefix().into()));
            if let Some(vip) = service.vips.iter().find(is_in_pool) {
                let error = format!("VIP {vip} of service {} lies in a pool for Kubernetes", service.name);
                flaw(
                    Some(index),
                    Part::Key("vip"),
                    error,
                    "use another address, or take it out of the pool",
                )?;
            }
        }
        Ok(())
    }
}
