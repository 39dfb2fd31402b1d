//! Counts durations.

use std::time::Duration;

/// The buckets' upper bounds, in seconds.
pub const BOUNDS: [f64; 10] = [0.000_5, 0.001, 0.002_5, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0];

#[derive(Clone, Default)]
pub struct Histogram {
    /// How many were within each bound.
    pub within: [u64; BOUNDS.len()],
    pub count: u64,
    pub sum: Duration,
}

impl Histogram {
    pub fn add(&mut self, duration: Duration) {
        self.within
            .iter_mut()
            .zip(BOUNDS)
            .for_each(|(count, bound)| *count += u64::from(duration.as_secs_f64() <= bound));
        self.count += 1;
        self.sum += duration;
    }
}
