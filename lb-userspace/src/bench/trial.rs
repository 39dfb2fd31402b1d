//! One case of `lb bench costs`, in a lab of its own.

use anyhow::{Result, ensure};
use lb_model::api::{BackendStatus, Status};
use lb_model::config::Mode;
use serde::Serialize;

use super::median;
use super::subject::{Lb, Setup};
use super::wire::Wire;
use super::workload::Workload;

#[derive(Clone, Copy)]
pub struct Case {
    pub name: &'static str,
    pub setup: Setup,
    pub workload: Workload,
    /// A tenth of the backends is drained once the flows are established.
    pub has_changed_pool: bool,
}

#[derive(Serialize)]
pub struct Outcome {
    pub case: &'static str,
    pub nanoseconds: f64,
    /// In the flow table before the first round.
    established_flows: u64,
    /// Those of them that drained backends hold.
    drained_flows: u64,
    /// Counted by the program during the rounds.
    new_flows: u64,
    skipped_syns: u64,
}

pub struct Trial {
    case: Case,
    cpu: usize,
    lb: Lb,
    _wire: Wire,
    /// From before any drain.
    at_start: Status,
    samples: Vec<f64>,
}

impl Case {
    /// They are the pool's first.
    fn drained_backends(&self) -> usize {
        if self.has_changed_pool { usize::from(self.setup.backends / 10) } else { 0 }
    }
}

fn backends(status: &Status) -> impl Iterator<Item = &BackendStatus> {
    status.services.iter().flat_map(|service| &service.backends)
}

impl Trial {
    pub fn start(case: Case, cpu: usize) -> Result<Self> {
        let wire = case.setup.wire(&[cpu])?;
        let lb = Lb::start(&wire, &case.setup)?;
        let at_start = lb.balancer.status()?;
        for backend in backends(&at_start).take(case.drained_backends()) {
            lb.balancer.lb(&format!("backend drain {}", backend.address))?;
        }
        Ok(Self { case, cpu, lb, _wire: wire, at_start, samples: Vec::new() })
    }

    pub fn time_round(&mut self) -> Result<()> {
        let (Case { setup, workload, .. }, round) = (self.case, self.samples.len() as u32);
        // No backend replies here, so NAT records stay half-open, and expire while other cases have their turn.
        if matches!(setup.mode, Mode::Fullnat | Mode::Nat) {
            self.lb.establish(&setup.traffic)?;
        }
        self.samples.push(workload.nanoseconds(&self.lb, &setup.traffic, self.cpu, round)?);
        Ok(())
    }

    pub fn finish(self) -> Result<Outcome> {
        let (case, before, after) = (self.case.name, self.at_start, self.lb.balancer.status()?);
        let mut drained_flows = 0;
        for (then, now) in backends(&before).zip(backends(&after)).take(self.case.drained_backends()) {
            ensure!(
                now.slots == 0 && now.flows == then.flows,
                "drained backend {} has {} slots and {} of its {} flows, so the cost of \"{case}\" would mislead",
                now.address,
                now.slots,
                now.flows,
                then.flows
            );
            drained_flows += u64::from(now.flows);
        }
        let new_flows = |status| backends(status).map(|backend| backend.new_flows).sum::<u64>();
        Ok(Outcome {
            case,
            nanoseconds: median(self.samples),
            established_flows: backends(&before).map(|backend| u64::from(backend.flows)).sum(),
            drained_flows,
            new_flows: new_flows(&after) - new_flows(&before),
            skipped_syns: after.flow_table.skipped_syns - before.flow_table.skipped_syns,
        })
    }
}
