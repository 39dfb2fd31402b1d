//! The last good answer for each service with `discover`, and the backends that follow from it.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::num::NonZeroU16;
use std::sync::Arc;

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use crate::config::{self, Backend, BackendAddress, Config, Service, ServiceName, Vip, Weight};
use crate::plan::Pools;
use crate::versioned::{Stored, Versioned};

/// An address in an answer. Only SRV records set the other three.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Target {
    pub ip: IpAddr,
    pub port: Option<NonZeroU16>,
    /// The lowest is preferred.
    pub priority: u16,
    pub weight: u16,
}

impl From<IpAddr> for Target {
    fn from(ip: IpAddr) -> Self {
        Self { ip, port: None, priority: 0, weight: 1 }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DnsPools {
    pools: Vec<DnsPool>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct DnsPool {
    service: ServiceName,
    /// With these, the answer follows a service that is renamed.
    vips: Vec<Vip>,
    targets: Vec<Target>,
}

impl Versioned for DnsPools {
    const VERSION: u64 = 1;
}

impl Stored for DnsPools {
    const FILE: &str = "dns.json";
    const WITHOUT: &str = "with only the backends that DNS gives now";
}

/// Why a service cannot have a target as its backend, or else that backend's address.
fn admit(config: &Config, service: &Service, target: Target) -> Result<BackendAddress, String> {
    let ip = config::parse_ip(&target.ip.to_string()).map_err(|problem| problem.with_cause())?;
    let port = target.port.or(service.discover.as_ref().and_then(|it| it.port));
    let address = BackendAddress { ip, port };
    if service.query().is_some_and(|query| !query.families.has(ip)) {
        return Err(format!("{address} is of another IP family"));
    }
    if service.vips.iter().any(|vip| vip.prefix().contains(ip)) || config.nat.sources.contains(&ip) {
        return Err(format!("{ip} is the service's VIP, or in nat_sources"));
    }
    match port {
        Some(port)
            if !service.translates() && !service.vips.iter().any(|vip| vip.ports.contains(port.get())) =>
        {
            Err(format!(
                "{address} has another port than the VIP, which mode \"{}\" cannot change",
                service.mode
            ))
        }
        _ => Ok(BackendAddress { ip, port: port.filter(|_| service.translates()) }),
    }
}

/// The backends that an answer gives a service, and why it leaves the other targets out.
///
/// They are in the order of their addresses, so that nodes build one table however their server shuffles its records.
pub fn backends_of(config: &Config, service: &Service, targets: &[Target]) -> (Vec<Backend>, Vec<String>) {
    let (mut taken, mut skipped) = (BTreeMap::<_, Target>::new(), Vec::new());
    for &target in targets {
        match admit(config, service, target) {
            Ok(address) => {
                let known = taken.entry(address).or_insert(target);
                if target.priority < known.priority {
                    *known = target;
                }
            }
            Err(why) => skipped.push(why),
        }
    }
    let preferred = taken.values().map(|it| it.priority).min();
    let backend = |(address, target): (BackendAddress, Target)| Backend {
        // In SRV, 0 means the least share, and is what a zone with no weights has everywhere.
        weight: Weight(target.weight.max(1)),
        backup: Some(target.priority) != preferred,
        discovered: true,
        ..Backend::new(address)
    };
    (taken.into_iter().map(backend).collect(), skipped)
}

impl DnsPools {
    pub fn is_empty(&self) -> bool {
        self.pools.is_empty()
    }

    pub fn targets(&self, service: &ServiceName) -> &[Target] {
        self.pools.iter().find(|pool| pool.service == *service).map_or(&[], |pool| &pool.targets)
    }

    pub fn set(&mut self, service: &Service, mut targets: Vec<Target>) {
        targets.sort_unstable();
        targets.dedup();
        let pool = DnsPool { service: service.name.clone(), vips: service.vips.clone(), targets };
        match self.pools.iter_mut().find(|it| it.service == service.name) {
            Some(known) => *known = pool,
            None => self.pools.push(pool),
        }
    }

    /// For the services of `config`, which follows `before`. A service that asks for another name, or for the first time,
    /// keeps its backends until that is answered.
    pub(super) fn under(&self, before: &Config, config: &Config) -> Arc<Self> {
        let mut next = Self::default();
        if config.services.iter().all(|it| it.discover.is_none()) {
            return Arc::new(next);
        }
        let old: Vec<_> = self.pools.iter().map(|it| (&it.service, &*it.vips)).collect();
        let answered = config::predecessors(&old, &config.services);
        for ((service, listed), answered) in
            config.succession(before).zip(answered).filter(|(it, _)| it.0.discover.is_some())
        {
            match (answered, listed.map(|index| &before.services[index])) {
                (Some(index), _) => next.set(service, self.pools[index].targets.clone()),
                (None, Some(listed)) if listed.discover.is_none() => {
                    next.keep_backends(service, &listed.backends);
                }
                _ => {}
            }
        }
        Arc::new(next)
    }

    /// Takes those that the service does not list for its answer.
    fn keep_backends(&mut self, service: &Service, backends: &[Backend]) {
        let unlisted = backends
            .iter()
            .filter(|it| !it.drain && it.weight.0 > 0 && service.backend(it.address).is_none());
        let target = |it: &Backend| Target {
            ip: it.address.ip,
            port: it.address.port,
            priority: it.backup.into(),
            weight: it.weight.0,
        };
        let targets: Vec<_> = unlisted.map(target).collect();
        if !targets.is_empty() {
            self.set(service, targets);
        }
    }

    /// A backend that the config lists keeps its own settings.
    pub(super) fn add_backends(&self, config: &mut Config) {
        let by_name: FxHashMap<_, _> = self.pools.iter().map(|it| (&it.service, &it.targets)).collect();
        for index in 0..config.services.len() {
            let service = &config.services[index];
            let Some(targets) = by_name.get(&service.name) else { continue };
            let mut backends = backends_of(config, service, targets).0;
            backends.retain(|it| service.backend(it.address).is_none());
            config.services[index].backends.extend(backends);
        }
    }

    /// For a start with no stored answer: the backends that the running data path has, apart from those in `config`.
    pub fn fill_from(&mut self, adopted: &Pools, config: &Config) {
        for service in config.services.iter().filter(|it| it.discover.is_some()) {
            let pool = adopted.iter().find(|pool| pool.service.name == service.name);
            if let Some(pool) = pool.filter(|_| self.targets(&service.name).is_empty()) {
                self.keep_backends(service, &pool.service.backends);
            }
        }
    }
}
