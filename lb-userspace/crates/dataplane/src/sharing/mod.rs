//! Shares an interface with other XDP programs, by tail calls: `lb run --into` and `--next`.

mod caller;
mod next;
mod others;

use std::path::PathBuf;

use lb_model::problem::Problem;

pub(crate) use self::caller::Caller;
pub use self::caller::CallerSlot;
pub(crate) use self::next::Next;
pub use self::others::{Frames, calls, describe};

#[derive(Clone, Default)]
pub struct Sharing {
    pub into: Option<CallerSlot>,
    /// The pin of the program that gets the packets that are not ours.
    pub next: Option<PathBuf>,
}

impl Sharing {
    /// What our programs must be loaded for. Fails if a pin is not what its flag needs.
    pub(crate) fn frames(&self) -> Result<Frames, Problem> {
        let caller = self.into.as_ref().map(CallerSlot::frames).transpose()?;
        let next = self.next.as_deref().map(Next::frames).transpose()?;
        if caller.zip(next).is_some_and(|(caller, next)| caller != next) {
            return Err(Problem::new("the programs of --into and --next cannot be in one chain")
                .because("one takes frames of several buffers and the other does not, and the kernel demands that all agree")
                .help("put both in the section xdp.frags, or both in xdp"));
        }
        Ok(caller.or(next).unwrap_or_default())
    }
}
