//! The limits that all services share, and how much of each is in use.

use lb_common::backend::MAX_BACKENDS;
use lb_common::vip_map::MAX_VIPS;
use rustc_hash::FxHashSet;

use super::{Flaw, Reason};
use crate::config::{Config, MAX_PREFIXES, Prefix, Service, ServiceName};

/// What each number counts, with the remedy for too many.
const LIMITS: [&str; 4] = [
    "services; raise max_services on the balancers",
    "backends; use externalTrafficPolicy: Local, or exclude some nodes",
    "VIPs; use fewer ports",
    "source ranges; merge some",
];
/// Deleted backends stay until their flows end, and need room too.
const BACKENDS: usize = MAX_BACKENDS - MAX_BACKENDS / 8;

pub struct Room {
    limits: [usize; LIMITS.len()],
    used: [usize; LIMITS.len()],
    names: FxHashSet<ServiceName>,
}

fn cost(prefix: Prefix) -> usize {
    1 + usize::from(prefix.length() > 64)
}

fn needed(services: &[Service]) -> [usize; LIMITS.len()] {
    let vips = services.iter().flat_map(|it| &it.vips).map(|vip| vip.prefix().addresses().count().max(1));
    let lists = services.iter().flat_map(|it| it.access.clients.iter().chain(&*it.access.deny));
    [
        services.len(),
        services.iter().map(|it| it.backends.len()).sum(),
        vips.sum(),
        lists.copied().map(cost).sum(),
    ]
}

impl Room {
    pub fn beside(own: &Config) -> Self {
        let prefixes = MAX_PREFIXES.saturating_sub(own.denied.prefixes().map(cost).sum());
        let limits = [own.capacity.max_services.into(), BACKENDS, MAX_VIPS, prefixes];
        let mut room = Self { limits, used: [0; LIMITS.len()], names: FxHashSet::default() };
        room.fill(&own.services);
        room
    }

    pub fn admit(&self, services: &[Service]) -> Result<(), Flaw> {
        if let Some(service) = services.iter().find(|it| self.names.contains(&it.name)) {
            let message = format!("the balancer has another service named {}; rename one", service.name);
            return Err(Flaw::new(Reason::Unsupported, message));
        }
        let needed = needed(services);
        let is_exceeded =
            |&index: &usize| needed[index] > self.limits[index].saturating_sub(self.used[index]);
        (0..LIMITS.len()).find(is_exceeded).map_or(Ok(()), |index| {
            Err(Flaw::new(
                Reason::LimitExceeded,
                format!("the balancer has no room for more {}", LIMITS[index]),
            ))
        })
    }

    pub fn fill(&mut self, services: &[Service]) {
        self.used.iter_mut().zip(needed(services)).for_each(|(used, needed)| *used += needed);
        self.names.extend(services.iter().map(|it| it.name.clone()));
    }

    /// For services that `fill` was given.
    pub fn free(&mut self, services: &[Service]) {
        self.used.iter_mut().zip(needed(services)).for_each(|(used, needed)| *used -= needed);
        services.iter().for_each(|it| _ = self.names.remove(&it.name));
    }
}
