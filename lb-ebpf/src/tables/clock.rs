//! The flow table's clock.

use lb_common::clock::{JiffyLength, Moment, Time};
use lb_common::symbol::Symbol;

use crate::bpf::helpers;
use crate::bpf::link::linked;

#[inline(always)]
pub fn moment_of(jiffies: u64) -> Moment {
    JiffyLength(linked::<{ Symbol::JiffyLength.mark() }>() as u64).moment(jiffies)
}

#[inline(always)]
pub fn moment() -> Moment {
    moment_of(helpers::jiffies())
}

#[inline(always)]
pub fn now() -> Time {
    moment().time()
}
