//! `--next`: the program that gets the packets that are not ours.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;

use lb_common::stage::NEXT_SLOT;
use lb_model::api::NextProgram;
use lb_model::problem::Problem;

use super::others::{Frames, open_pin_of};
use crate::sys;

pub(crate) struct Next {
    program: OwnedFd,
    pub status: NextProgram,
}

fn open(pin: &Path) -> io::Result<(OwnedFd, u32)> {
    let program = open_pin_of("prog", pin)?;
    let info = sys::program_info(program.as_fd())?;
    if !info.is_xdp {
        return Err(io::Error::other("it is not an XDP program"));
    }
    if info.name == "lb_balance" {
        return Err(io::Error::other("it is lb's own program"));
    }
    Ok((program, info.id))
}

fn unusable(pin: &Path, error: &io::Error) -> Problem {
    Problem::new(format!("cannot hand packets on to {}", pin.display()))
        .because(error)
        .help("give --next the pin of an XDP program, as `bpftool prog load FILE PIN` makes it")
}

impl Next {
    pub(super) fn frames(pin: &Path) -> Result<Frames, Problem> {
        let probe = || {
            let array = sys::create_program_array("lb_probe", 1)?;
            sys::set_slot(array.as_fd(), 0, open(pin)?.0.as_fd())?;
            Frames::of_array(array.as_fd())
        };
        probe().map_err(|error| unusable(pin, &error))
    }

    /// Puts the pinned program in the array of `stages`.
    pub fn start(pin: &Path, stages: BorrowedFd) -> Result<Self, Problem> {
        let start = || {
            let (program, program_id) = open(pin)?;
            sys::set_slot(stages, NEXT_SLOT, program.as_fd())?;
            Ok(Self { program, status: NextProgram { pin: pin.to_owned(), program_id, error: None } })
        };
        start().map_err(|error| unusable(pin, &error))
    }

    /// Switches to the program that is at the pin now. The last one stays until another can take its place, so a filter has
    /// no gap while it is upgraded. Returns whether the status has changed.
    pub fn follow(&mut self, stages: BorrowedFd) -> bool {
        let before = self.status.clone();
        let put = |program: &OwnedFd, id| {
            if sys::slot(stages, NEXT_SLOT)? == Some(id) {
                Ok(())
            } else {
                sys::set_slot(stages, NEXT_SLOT, program.as_fd())
            }
        };
        match open(&before.pin).and_then(|(program, id)| put(&program, id).map(|()| (program, id))) {
            Ok((program, id)) => {
                (self.program, self.status.program_id, self.status.error) = (program, id, None);
            }
            Err(error) => {
                put(&self.program, before.program_id).ok();
                self.status.error = Some(if error.raw_os_error() == Some(libc::EINVAL) {
                    "the new program differs in xdp.frags; restart lb to take it".into()
                } else {
                    error.to_string()
                });
            }
        }
        let NextProgram { pin, program_id, error } = &self.status;
        match error {
            _ if self.status == before => return false,
            Some(error) => tracing::warn!(pin = %pin.display(), error, "keeping the last program of --next"),
            None => tracing::info!(program = program_id, "handing packets on to the program of --next"),
        }
        true
    }
}
