//! An edit while it is being worked out, and its result.

use rustc_hash::FxHashMap;

use crate::api::Receipt;
use crate::config::{BackendAddress, Config, ServiceName};
use crate::overrides::Overrides;
use crate::plan::{MemberId, Pool};
use crate::problem::Problem;
use crate::state::State;
use crate::time::Now;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FlowCount {
    pub live: u32,
    pub idle: u32,
}

/// This node's flows. A backend that is missing has none.
pub type Flows = FxHashMap<MemberId, FlowCount>;

pub struct Edited {
    pub state: State,
    pub receipt: Receipt,
    /// Backends that go at once, without draining.
    pub evicted: Vec<(ServiceName, BackendAddress)>,
    /// Those of them that go only because they had no flows. The result holds only if they could gain none since the count.
    pub found_unused: Vec<MemberId>,
}

pub(super) struct Draft<'a> {
    pub before: &'a State,
    flows: Option<&'a Flows>,
    pub overrides: Overrides,
    pub receipt: Receipt,
    pub evicted: Vec<(ServiceName, BackendAddress)>,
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
            found_unused: Vec::new(),
        }
    }

    /// The config that the overrides lie on.
    pub fn file(&self) -> &'a Config {
        &self.before.desired.file
    }

    pub fn flows_of(&self, pool: &Pool, backend: BackendAddress) -> Option<FlowCount> {
        Some(self.flows?.get(&(pool.key, backend)).copied().unwrap_or_default())
    }

    pub fn finish(self, now: Now) -> Result<Edited, Problem> {
        let Self { before, overrides, mut receipt, evicted, found_unused, .. } = self;
        let mut state = State::new(before.desired.with(overrides)?, &before.pools, now)?;
        state.pools.recheck_returned(&before.pools, now.instant);
        for (service, backend) in &evicted {
            state.pools.evict(service, *backend);
        }
        let known = before.config().warnings();
        receipt.warnings.extend(state.config().warnings().into_iter().filter(|it| !known.contains(it)));
        Ok(Edited { state, receipt, evicted, found_unused })
    }
}
