//! `lb run --next`: another program gets the frames that would go to the host.

use lb_common::stage::NEXT_SLOT;
use lb_common::symbol::Symbol;

use crate::bpf::frame::Frame;
use crate::bpf::link::{linked, tail_call};
use crate::packet::verdict::Verdict;

/// Returns the XDP action, unless the next program takes the frame. If its slot is empty, the host gets the frame.
///
/// Without `--next` the verifier knows that the first test fails, and removes the rest.
#[inline(always)]
pub fn leave(frame: &mut Frame, verdict: Verdict) -> u32 {
    if linked::<{ Symbol::HasNext.mark() }>() != 0 && verdict == Verdict::PASS {
        tail_call::<NEXT_SLOT>(frame);
    }
    verdict.action()
}
