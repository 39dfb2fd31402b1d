//! The short way to the data path, for a change to the backends of a few services among many.

use std::sync::Arc;

use anyhow::Result;
use lb_model::plan::{Pool, Roster, ServicePlan};

use super::desired::Desired;
use super::owner::Owner;

impl Owner {
    /// The pools that differ, by index. None if more than their backends does, or the maps may be behind.
    pub fn amended_pools(&self, desired: &Desired, roster: &Roster) -> Option<Vec<usize>> {
        let pairs = || self.roster.pools.iter().zip(&roster.pools);
        let is_alike = |(old, new): (&Pool, &Pool)| {
            old.key == new.key
                && (&old.service.vips, old.service.mode) == (&new.service.vips, new.service.mode)
        };
        let differs = |(old, new): &(&Pool, &Pool)| {
            !Arc::ptr_eq(&old.service, &new.service)
                || old.members.len() != new.members.len()
                || new.service.second_chance
        };
        let is_amendment = self.progress.is_ready
            && Arc::ptr_eq(&desired.file, &self.desired.file)
            && self.progress.placed.is_some()
            && self.roster.pools.len() == roster.pools.len()
            && pairs().all(is_alike);
        is_amendment
            .then(|| pairs().enumerate().filter(|(_, pair)| differs(pair)).map(|(index, _)| index).collect())
    }

    pub fn amend(&mut self, desired: Desired, roster: Roster, indexes: &[usize]) -> Result<()> {
        let addresses = |pool: &Pool| pool.members.iter().map(|it| it.backend.address).collect::<Vec<_>>();
        let has_others =
            indexes.iter().any(|&it| addresses(&self.roster.pools[it]) != addresses(&roster.pools[it]));
        (self.desired, self.roster) = (desired, roster);
        let (mut placed, before) =
            (self.progress.placed.take().unwrap_or_default().to_vec(), self.writer.round());
        if has_others {
            self.observer.follow(&self.roster, &self.desired.config, false)?;
        }
        self.observer.observe(&mut self.roster, false, |index| indexes.contains(&index));
        let plan =
            |&index: &usize| ServicePlan::new(&self.roster.pools[index], &self.desired.config.hash_key);
        let amended = self.writer.amend(&indexes.iter().map(plan).collect::<Vec<_>>())?;
        placed.iter_mut().filter(|it| it.round == before).for_each(|it| it.round = self.writer.round());
        indexes.iter().zip(amended).for_each(|(&index, amended)| placed[index] = amended);
        self.progress.placed = Some(placed.into());
        self.progress.sweeper.hasten();
        let synced = self.sync_routes();
        self.progress.is_network_stale |= synced.is_err();
        self.publish();
        Ok(())
    }
}
