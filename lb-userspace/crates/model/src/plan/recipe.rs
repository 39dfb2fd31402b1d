//! All that a service's lookup table is built from. Equal recipes need no rebuild.

use anyhow::Result;
use lb_common::flow::mix;
use lb_table::{Builder, Table};

use super::member::{Member, RAMP_STEPS};
use crate::config::{Backend, BackendAddress, Service, Weight};

#[derive(Clone, Debug, PartialEq)]
pub struct Recipe {
    builder: Builder,
    shares: Vec<Share>,
}

/// What a fleet remembers of a pool, so that a node that missed some changes learns who owned each slot.
#[derive(Default)]
pub struct Past {
    /// The number of the present pool; 0 outside a fleet.
    pub serial: u64,
    /// By number, oldest first.
    pub earlier: Vec<(u64, Recipe)>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct Share {
    address: BackendAddress,
    weight: Weight,
    /// Of `RAMP_STEPS`. With 0 it gets no slots.
    steps: u8,
}

impl Recipe {
    pub fn new(
        service: &Service,
        members: &[Member],
        hash_key: &str,
        takes_flows: impl Fn(&Member) -> bool,
    ) -> Self {
        let share = |member: &Member| Share {
            address: member.backend.address,
            weight: member.backend.weight,
            steps: if takes_flows(member) { member.ramp } else { 0 },
        };
        let listed = members.iter().filter(|member| member.leaving.is_none() || takes_flows(member));
        Self { builder: service.builder(hash_key), shares: listed.map(share).collect() }
    }

    /// As if every backend were up.
    pub fn as_configured(service: &Service, hash_key: &str) -> Self {
        let share = |it: &Backend| Share {
            address: it.address,
            weight: it.weight,
            steps: if it.drain || it.backup { 0 } else { RAMP_STEPS },
        };
        Self { builder: service.builder(hash_key), shares: service.backends.iter().map(share).collect() }
    }

    /// Whether the owner of the state can build it without holding up its other work.
    pub fn is_quick(&self) -> bool {
        self.builder.is_quick(&self.shares.iter().map(|share| share.weight.0).collect::<Vec<_>>())
    }

    pub fn build(&self) -> Result<Table> {
        let full = self.build_with(1)?;
        if self.shares.iter().all(|share| share.steps % RAMP_STEPS == 0) {
            return Ok(full);
        }
        let base = self.build_with(RAMP_STEPS)?;
        Ok(if base.slots().is_empty() { full } else { self.blend(&full, &base) })
    }

    fn build_with(&self, least_steps: u8) -> Result<Table> {
        let member = |it: &Share| {
            lb_table::Member::new(it.address.to_string(), it.weight.0).available(it.steps >= least_steps)
        };
        Ok(self.builder.build(&self.shares.iter().map(member).collect::<Vec<_>>())?)
    }

    /// A backend in slow start gets its final slots a few at a time, so that no slot moves twice. Until then, each of those
    /// slots has its owner from `base`, the table without the backends in slow start.
    fn blend(&self, full: &Table, base: &Table) -> Table {
        let mut names: Vec<_> =
            self.shares.iter().map(|share| (share.address.to_string(), share.steps)).collect();
        names.sort_unstable();
        let indexes = |table: &Table| -> Vec<usize> {
            table.backends().iter().map(|name| names.partition_point(|(other, _)| other < name)).collect()
        };
        let (in_full, in_base) = (indexes(full), indexes(base));
        let owner = |(slot, (&last, &meanwhile)): (usize, (&u16, &u16))| {
            let last = in_full[usize::from(last)];
            let is_due = mix(slot as u64) % u64::from(RAMP_STEPS) < names[last].1.into();
            (if is_due { last } else { in_base[usize::from(meanwhile)] }) as u16
        };
        let owners = full.slots().iter().zip(base.slots()).enumerate().map(owner).collect();
        Table::from_owners(names.into_iter().map(|(name, _)| name).collect(), owners)
    }
}
