//! What each flow's client last acknowledged, for the daemon's resets.

use lb_common::nat::{ClientAck, RecordState};
use lb_common::symbol::Symbol;

use crate::bpf::link::Array;

#[inline(always)]
pub fn note(record: u32, state: RecordState, acknowledged: u32) {
    if let Ok(stored) = Array::<ClientAck, { Symbol::NatClientAcks.mark() }>::get(record) {
        stored.store(ClientAck::new(state, acknowledged));
    }
}
