//! The commands that go straight to etcd with `--etcd`, and need no daemon.

use std::sync::Arc;
use std::time::Duration;

use lb_model::api::{Edit, Receipt};
use lb_model::config::Config;
use lb_model::desired::Desired;
use lb_model::discovery::Found;
use lb_model::fleet::remote;
use lb_model::plan::Pools;
use lb_model::preview;
use lb_model::problem::Problem;
use lb_model::state::State;
use lb_sources::etcd::{Author, Etcd};

use super::follower::{SWAPS, contended, refused};
use crate::clock::now;
use crate::user;

pub async fn push(etcd: &Etcd, file: &Config, reset: bool, dry_run: bool) -> Result<Receipt, Problem> {
    for _ in 0..SWAPS {
        let (read, _, last) = etcd.pools_and_author().await.map_err(refused)?;
        let next = read.pushed(file, reset, now())?;
        let own = Config { kubernetes: None, ..file.clone() };
        let at = |shared| Desired::of_fleet(&own, &Found::default(), Arc::new(shared));
        let (before, after) = (at(read.clone()).or_else(|_| at(<_>::default()))?, at(next.clone())?);
        let before = State::new(before, &Pools::default(), now())?;
        let (receipt, moves) = preview::of(&before, &State::new(after, &before.pools, now())?);
        let changed = next != read;
        if dry_run
            || etcd.swap_pools(&read, next, &Author::new(user::own(), &read, last.as_ref())).await?.is_some()
        {
            return Ok(Receipt { changed, slots_moved: Some(moves.count()?), ..receipt });
        }
    }
    Err(contended())
}

pub async fn edit(etcd: &Etcd, edit: &Edit) -> Result<Receipt, Problem> {
    for swap in 0..SWAPS {
        let (read, _, last) = etcd.pools_and_author().await.map_err(refused)?;
        let read = Arc::new(read);
        let nodes = etcd.nodes(read.revision()).await.map_err(refused)?;
        let proposal = remote::propose(&read, &nodes, edit, now())?;
        if etcd
            .swap_pools(&read, proposal.next, &Author::new(user::own(), &read, last.as_ref()))
            .await?
            .is_some()
        {
            return Ok(proposal.receipt);
        }
        tokio::time::sleep(Duration::from_millis(fastrand::u64(..=5 * u64::from(swap)))).await;
    }
    Err(contended())
}
