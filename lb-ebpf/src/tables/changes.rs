//! This CPU's side of its ring of changes; see `lb_common::changes`.

use lb_common::backend::BackendId;
use lb_common::changes::{Change, Changes, Kind, RING_LEN};

use crate::bpf::hint::{barrier, opaque};
use crate::bpf::pointer::{Ptr, field};

/// Anyone can make a flow that seems to be taken over, so those leave the rest of the ring to the other changes.
const ROOM_FOR_TAKEOVERS: u64 = RING_LEN as u64 / 4;

/// As a function of its own, it leaves the verifier one case to go on with.
#[inline(never)]
pub fn push(changes: Ptr<Changes>, change: Change, backend: BackendId) {
    let head = field!(changes, head).load();
    let is_wanted = if change.is(Kind::TakenOver) {
        head.wrapping_sub(field!(changes, read).load()) < ROOM_FOR_TAKEOVERS
    } else {
        field!(changes, watched).at(opaque(backend.index() / 64)).load() >> (backend.index() % 64) & 1 != 0
    };
    if is_wanted {
        field!(changes, ring).at(opaque(head as usize)).store(change);
        // The daemon reads the changes before `head`.
        barrier();
        field!(changes, head).store(head + 1);
    }
}
