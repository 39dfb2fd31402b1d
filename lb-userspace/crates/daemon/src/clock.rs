//! Reads the time for the model, which has no clock.

use std::time::{Instant, SystemTime};

use lb_model::time::Now;

pub fn now() -> Now {
    Now { instant: Instant::now(), wall: SystemTime::now() }
}
