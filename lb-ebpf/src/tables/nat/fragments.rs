//! Leads a datagram's later fragments to the record that its first one met.

use lb_common::entry::State;
use lb_common::flow::Flow;
use lb_common::nat::{FRAGMENT_RECORDS, FragmentRecord, Side};
use lb_common::symbol::Symbol;

use super::records::NatRecord;
use crate::bpf::link::Array;
use crate::bpf::pointer::field;
use crate::tables::clock;
use crate::tables::fragments::DatagramKey;

type FragmentRecords = Array<FragmentRecord, { Symbol::NatFragments.mark() }>;

#[inline(always)]
pub fn remember(datagram: &Flow, record: NatRecord, side: Side) {
    let key = DatagramKey::new(datagram, FRAGMENT_RECORDS);
    if let Ok(stored) = FragmentRecords::get(key.index) {
        field!(stored, entry).store(key.entry(record.state.0.backend(), State::Established));
        field!(stored, record).store(record.number);
        field!(stored, uses_and_side).store(record.state.uses() * 2 + side as u32);
    }
}

/// The record, and the side that the datagram comes from.
#[inline(always)]
pub fn recall(datagram: &Flow) -> Option<(NatRecord, Side)> {
    let key = DatagramKey::new(datagram, FRAGMENT_RECORDS);
    let stored = FragmentRecords::get(key.index).ok()?;
    if !key.matches(field!(stored, entry).load(), clock::now()) {
        return None;
    }
    let (record, uses_and_side) =
        (NatRecord::open(field!(stored, record).load()).ok()?, field!(stored, uses_and_side).load());
    let (side, is_addressed_alike) = if uses_and_side % 2 == Side::Client as u32 {
        (Side::Client, record.client().is(&datagram.client) && record.vip().is(&datagram.vip))
    } else {
        (Side::Backend, record.source().is(&datagram.vip))
    };
    let is_same_flow = record.state.is_in_use() && record.state.uses() == uses_and_side / 2;
    if is_same_flow && is_addressed_alike { Some((record, side)) } else { None }
}
