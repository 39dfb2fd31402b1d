//! A list of backends, and the share that each should get.

use std::collections::BTreeMap;
use std::net::IpAddr;

use lb_model::config::{Backend, BackendAddress, Weight};
use lb_table::Member;

#[derive(Clone, PartialEq)]
pub struct Pool(pub Vec<Backend>);

/// 10.0.1.1 to 10.0.1.250, then 10.0.2.1, and so on.
pub fn made_up_addresses() -> impl Iterator<Item = BackendAddress> {
    (1..=u8::MAX).flat_map(|net| (1..=250).map(move |host| IpAddr::from([10, 0, net, host]).into()))
}

impl Pool {
    pub fn made_up(size: usize, weights: &[Weight]) -> Self {
        let backend = |(address, &weight)| Backend { weight, ..Backend::new(address) };
        Self(made_up_addresses().zip(weights.iter().cycle()).map(backend).take(size).collect())
    }

    pub fn members(&self) -> Vec<Member> {
        self.0
            .iter()
            .map(|it| Member::new(it.address.to_string(), it.weight.0).available(!it.drain))
            .collect()
    }

    /// The backends that take new flows.
    pub fn takers(&self) -> impl Iterator<Item = &Backend> {
        self.0.iter().filter(|it| !it.drain && it.weight.0 > 0)
    }

    /// Each taker's part of the whole, by name.
    pub fn shares(&self) -> BTreeMap<String, f64> {
        let total: f64 = self.takers().map(|it| f64::from(it.weight.0)).sum();
        self.takers().map(|it| (it.address.to_string(), f64::from(it.weight.0) / total)).collect()
    }

    /// The part of the slots that must move to turn exact shares of this pool into exact shares of `other`.
    pub fn least_movement(&self, other: &Self) -> f64 {
        let before = self.shares();
        let gain = |(name, share): (String, f64)| (share - before.get(&name).unwrap_or(&0.0)).max(0.0);
        other.shares().into_iter().map(gain).sum()
    }
}
