//! An edit while it is being worked out, and its result.

use std::sync::Arc;

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use crate::api::Receipt;
use crate::config::{BackendAddress, Config, ServiceName};
use crate::overrides::Overrides;
use crate::plan::{Drain, MemberId, Pool, Pools, Selection, Tier};
use crate::problem::Problem;
use crate::state::State;
use crate::time::Now;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FlowCount {
    pub live: u32,
    /// Those of the live flows that are UDP.
    pub udp: u32,
    /// In NAT: those of them in which it has sent a packet.
    pub udp_answered: u32,
    /// Those of the live flows that are past their handshake, and have not been closed.
    pub open: u32,
    pub idle: u32,
    /// Closed by the client and silent past `close_timeout`. Their server may still answer.
    pub closed: u32,
    pub untracked: Untracked,
    /// Those that persistence returns to it.
    pub clients: u32,
    /// In NAT: the recent connections in which it has sent a packet, and those whose SYN it has left unanswered.
    pub answered: u32,
    pub unanswered: u32,
}

impl FlowCount {
    /// Whether a drain has nothing to wait for.
    pub fn is_drained(self) -> bool {
        self.live == 0 && self.untracked != Untracked::Live
    }
}

/// Which flows a backend may have that no count includes, since the flow table had no room or no time for them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Untracked {
    #[default]
    None,
    /// Only ones that have been silent past `idle_timeout`.
    Idle,
    Live,
}

impl Untracked {
    /// How flows come to be untracked, for messages.
    pub const CAUSE: &str = "within the last idle_timeout the flow table was full, flooded or switched off, or two flows collided in it, or a peer was lost";
}

/// This node's flows. A backend that is missing has none.
pub type Flows = FxHashMap<MemberId, FlowCount>;

pub struct Edited {
    pub state: State,
    pub receipt: Receipt,
    /// Backends that go at once, without draining.
    pub evicted: Vec<(ServiceName, BackendAddress)>,
    /// Backends that go only because they had no flows. The result holds only if they could gain none since the count.
    pub found_unused: Vec<MemberId>,
}

pub(super) struct Draft<'a> {
    pub before: &'a State,
    flows: Option<&'a Flows>,
    pub overrides: Overrides,
    pub receipt: Receipt,
    pub evicted: Vec<(ServiceName, BackendAddress)>,
    /// Backends that go, but for their closed flows.
    pub departed: Vec<MemberId>,
    pub found_unused: Vec<MemberId>,
}

impl<'a> Draft<'a> {
    pub fn new(before: &'a State, flows: Option<&'a Flows>) -> Self {
        let overrides = Overrides::clone(&before.desired.overrides);
        Self {
            before,
            flows,
            overrides,
            receipt: Receipt::default(),
            evicted: Vec::new(),
            departed: Vec::new(),
            found_unused: Vec::new(),
        }
    }

    /// The config that the overrides lie on.
    pub fn file(&self) -> &'a Config {
        &self.before.desired.file
    }

    pub fn has_counts(&self) -> bool {
        self.flows.is_some()
    }

    pub fn flows_of(&self, pool: &Pool, backend: BackendAddress) -> Option<FlowCount> {
        Some(self.flows?.get(&(pool.key, backend)).copied().unwrap_or_default())
    }

    pub fn finish(self, now: Now) -> Result<Edited, Problem> {
        let Self { before, overrides, mut receipt, evicted, departed, found_unused, .. } = self;
        let mut state = State::new(before.desired.with(overrides)?, &before.pools, now)?;
        state.pools.recheck_returned(&before.pools, now.instant);
        for (service, backend) in &evicted {
            state.pools.evict(service, *backend);
        }
        // A repeat may still be stored, so that a drain outlasts the file's, but it changes nothing now.
        let has_other_overrides = state.desired.overrides != before.desired.overrides
            && receipt.changes.iter().any(|it| !it.is_repeat);
        receipt.changed = has_other_overrides || !evicted.is_empty() || !departed.is_empty();
        for id @ (key, address) in departed {
            let member =
                before.pools.iter().find(|pool| pool.key == key).and_then(|pool| pool.member(address));
            state
                .pools
                .set_drain(id, Drain { has_departed: true, ..member.map(|it| it.drain).unwrap_or_default() });
        }
        let known = before.config().warnings();
        receipt.warnings.extend(state.config().warnings().into_iter().filter(|it| !known.contains(it)));
        receipt.warnings.extend(fallen_pools(&before.pools, &state.pools));
        Ok(Edited { state, receipt, evicted, found_unused })
    }
}

/// A warning for each pool that an edit has left with no backend, with too few for its `min_backends`, or with only its backups.
fn fallen_pools(before: &Pools, after: &Pools) -> Vec<String> {
    let before = before.by_key();
    let warning = |pool: &Pool| {
        let old = before.get(&pool.key).filter(|old| !Arc::ptr_eq(&old.service, &pool.service))?;
        let (name, least, now) = (&pool.service.name, pool.service.min_backends, Selection::of(pool));
        let fate = match now.tier {
            _ if Selection::of(old).tier != Tier::Primaries => return None,
            Tier::Backups => "its backups take all new flows",
            Tier::Nobody if now.usable > 0 => "no backend takes new flows",
            Tier::Nobody if !now.tries_all => {
                return Some(format!("service {name} has no usable backend left, so its new flows are lost"));
            }
            Tier::Primaries | Tier::Nobody => return None,
        };
        Some(format!("service {name} is down to {} of min_backends = {least}, so {fate}", now.usable))
    };
    after.iter().filter_map(warning).collect()
}
