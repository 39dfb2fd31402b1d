//! Reads the flow table's clock.

use std::os::fd::{AsFd, OwnedFd};

use anyhow::{Context, Result};
use aya::EbpfLoader;
use lb_common::clock::{JiffyLength, Time};
use lb_common::symbol::Symbol;
use nix::time::{ClockId, clock_getres};

use super::object::{self, Definition};
use super::sys;

/// A program that returns the time, since userspace cannot read jiffies.
pub struct Clock(OwnedFd);

pub(super) fn jiffy_length() -> Result<(Symbol, Definition<'static>)> {
    // The coarse clock ticks once a jiffy.
    let nanoseconds = clock_getres(ClockId::CLOCK_MONOTONIC_COARSE)?.tv_nsec() as u64;
    Ok((Symbol::JiffyLength, Definition::Number(JiffyLength::from_nanoseconds(nanoseconds).0)))
}

impl Clock {
    pub fn load() -> Result<Self> {
        object::load(&mut object::link(&mut EbpfLoader::new(), &vec![jiffy_length()?])?, "lb_clock").map(Self)
    }

    pub fn now(&self) -> Result<Time> {
        let (bits, _) =
            sys::test_run(self.0.as_fd(), &[0; 64], &mut []).context("cannot read the data path's clock")?;
        Ok(Time::from_low_bits(bits.into()))
    }
}
