//! All that a plan is made from: what the operator wants, and what has been observed of each backend.

use crate::config::Config;
use crate::desired::Desired;
use crate::plan::Pools;
use crate::problem::Problem;
use crate::time::Now;

#[derive(Clone)]
pub struct State {
    pub desired: Desired,
    pub pools: Pools,
}

impl State {
    /// What is known of the backends in `before` is carried over.
    pub fn new(desired: Desired, before: &Pools, now: Now) -> Result<Self, Problem> {
        let desired = desired.unexpired(now.unix_seconds())?;
        let mut pools = before.under(&desired.config, now.instant)?;
        if let Some(shared) = &desired.shared {
            shared.apply_history(&mut pools, &desired.config.hash_key, now);
        }
        pools.set_deadlines(&desired.overrides);
        Ok(Self { desired, pools })
    }

    /// After the config file has been read again.
    pub fn reloaded(&self, desired: Desired, now: Now) -> Result<Self, Problem> {
        if desired.config.capacity != self.config().capacity {
            return Err(Problem::new("max_flows, max_nat_flows and max_services cannot change in a reload")
                .because("they size the maps, which are made at start-up")
                .help("restart instead, which keeps every connection: `systemctl restart lb`, or SIGUSR2 and `lb run`"));
        }
        Self::new(desired, &self.pools, now)
    }

    /// The config in force.
    pub fn config(&self) -> &Config {
        &self.desired.config
    }
}
