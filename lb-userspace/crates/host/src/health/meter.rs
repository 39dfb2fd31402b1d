//! Counts the attempts of checks, and how long they take.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use lb_model::histogram::Histogram;
use parking_lot::Mutex;

/// Of all probes, by the kind of their check.
pub type CheckTimes = Arc<Mutex<BTreeMap<&'static str, Histogram>>>;

/// Of one probe.
#[derive(Default)]
pub struct Meter {
    passed: AtomicU64,
    failed: AtomicU64,
    last_micros: AtomicU64,
}

#[derive(Default)]
pub struct Reading {
    pub passed: u64,
    pub failed: u64,
    /// The longest of their last attempts.
    pub latency: Option<Duration>,
}

impl Meter {
    pub(super) fn count(&self, passed: bool, took: Duration) {
        self.last_micros.store(took.as_micros() as u64, Ordering::Relaxed);
        if passed { &self.passed } else { &self.failed }.fetch_add(1, Ordering::Relaxed);
    }

    /// Of a backend's probes together.
    pub fn read(meters: &[Arc<Self>]) -> Reading {
        let mut all = Reading::default();
        for meter in meters {
            let [passed, failed, last] =
                [&meter.passed, &meter.failed, &meter.last_micros].map(|it| it.load(Ordering::Relaxed));
            (all.passed, all.failed) = (all.passed + passed, all.failed + failed);
            all.latency = all.latency.max((passed + failed > 0).then(|| Duration::from_micros(last)));
        }
        all
    }
}
