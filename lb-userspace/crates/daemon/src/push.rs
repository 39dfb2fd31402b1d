//! `lb config push --etcd`, which needs no daemon.

use std::sync::Arc;

use lb_model::api::Receipt;
use lb_model::config::Config;
use lb_model::plan::Roster;
use lb_model::problem::Problem;
use lb_sources::etcd::Etcd;

use super::commands::Outcome;
use super::desired::Desired;
use super::follower::{SWAPS, contended, refused};
use super::preview;

pub async fn push(etcd: &Etcd, file: &Config, reset: bool, dry_run: bool) -> Result<Receipt, Problem> {
    for _ in 0..SWAPS {
        let (read, _) = etcd.pools().await.map_err(refused)?;
        let next = read.pushed(file, reset)?;
        let at = |shared| Desired::of_fleet(file, Arc::new(shared));
        let (before, after) = (at(read.clone()).or_else(|_| at(<_>::default()))?, at(next.clone())?);
        let old = before.roster(&Roster::adopt(Vec::new()))?;
        let Outcome { receipt, moves, .. } =
            preview::outcome((&before, &old), (&after, &after.roster(&old)?));
        if dry_run || etcd.swap_pools(&read, next).await?.is_some() {
            return Ok(Receipt { slots_moved: moves.map(preview::Moves::count).transpose()?, ..receipt });
        }
    }
    Err(contended())
}
