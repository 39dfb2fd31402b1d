//! Health checks. Each distinct probe runs once, however many services ask for it.
//! Uses `net`, `programs` and `wire`.

mod checks;
mod datagram;
mod detour;
mod exchange;
mod exec;
mod failure;
mod handshake;
mod http;
mod meter;
mod origin;
mod ping;
mod probe;
mod search;
mod spec;
mod syn;
mod tally;
mod tls;

use std::io;
use std::sync::{Arc, Weak};

use lb_model::config::Backend;
use lb_model::plan::{Health, RecheckResult};
use lb_model::reason::Reason;
use rustc_hash::FxHashMap;

use self::probe::Probers;
use self::spec::ProbeSpec;
use crate::programs::Programs;

pub use self::checks::Checks;
pub use self::meter::{CheckTimes, Meter};
pub use self::probe::Probe;

pub struct Checker {
    probers: Arc<Probers>,
    probes: FxHashMap<ProbeSpec, Weak<Probe>>,
}

impl Checker {
    /// `on_change` is called whenever a probe changes its verdict or its reason. Without `programs`, `exec` checks give no verdict.
    pub fn start(
        programs: Option<Arc<Programs>>,
        on_change: impl Fn() + Send + Sync + 'static,
    ) -> io::Result<Self> {
        Ok(Self {
            probers: Arc::new(Probers::new(programs, Box::new(on_change))?),
            probes: FxHashMap::default(),
        })
    }

    /// A backend's probes, which run for as long as they are held. New ones start from `health`.
    pub fn probes(&mut self, checks: &Checks, backend: &Backend, health: Health) -> Arc<[Arc<Probe>]> {
        let probe = |spec: ProbeSpec| {
            let probe = self.probes.get(&spec).and_then(Weak::upgrade).unwrap_or_else(|| {
                let probe = Probe::start(spec.clone(), Arc::clone(&self.probers));
                self.probes.insert(spec, Arc::downgrade(&probe));
                probe
            });
            probe.assume(health);
            probe
        };
        checks.specs(backend).into_iter().map(probe).collect()
    }

    pub fn times(&self) -> CheckTimes {
        Arc::clone(&self.probers.times)
    }

    pub fn forget_ended(&mut self) {
        self.probes.retain(|_, probe| probe.strong_count() > 0);
    }
}

/// All must pass. Also gives the reason of the first that does not.
pub fn verdict(probes: &[Arc<Probe>], before: Health) -> (Health, Option<Reason>) {
    let mut all = if probes.is_empty() { Health::Unchecked } else { Health::Up };
    let mut reason = None;
    for probe in probes {
        match probe.verdict(before) {
            down @ (Health::Down, _) => return down,
            (Health::Pending, why) => (all, reason) = (Health::Pending, reason.or(why)),
            _ => {}
        }
    }
    (all, reason)
}

/// What the attempts that began after `since` say. All must pass.
pub fn results_since(probes: &[Arc<Probe>], since: std::time::Instant) -> RecheckResult {
    let mut all = RecheckResult::Passed;
    for probe in probes {
        match (probe.result_since(since.into()), &all) {
            (RecheckResult::Passed, _) | (_, RecheckResult::Failed(_)) => {}
            (worse, _) => all = worse,
        }
    }
    all
}
