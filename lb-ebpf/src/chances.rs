//! Lists, for a GUE packet, the other backends that its connection may be with.

use lb_common::chance::{DEPTH, HEADER_LEN, Lineage, MARK, MAX_ADDRESSES, MAX_LEN};
use lb_common::counters::DropReason;
use lb_common::flow::{Address, Flow};
use lb_common::path::{Path, Wrap};
use lb_common::rules::Signal;
use lb_common::service::ServiceId;

use crate::checksum::Sum;
use crate::choice::Choice;
use crate::ip::Piece;
use crate::shared::{Shared, opaque, read_once};
use crate::unusual::{Kind, Unusual};
use crate::{maps, picking};

/// The private data of the packet in hand.
#[repr(C)]
pub struct Chances {
    /// Of its 16-bit words, as little-endian ones.
    sum: Shared<u64>,
    count: Shared<u32>,
    len: Shared<u32>,
    pub bytes: Shared<[u8; MAX_LEN]>,
}

impl Chances {
    #[inline(always)]
    pub fn len(&self) -> u32 {
        self.len.get() & 0x7c
    }

    #[inline(always)]
    pub fn sum(&self) -> Sum {
        Sum(Sum(self.sum.get()).folded().swap_bytes().into())
    }

    #[inline(always)]
    fn put(&self, at: usize, word: u32) {
        let (start, at) = (self.bytes.address().cast::<u8>(), opaque(at).min(MAX_LEN / 4 - 1));
        // SAFETY: the word lies within the bytes, to which no reference exists.
        unsafe { start.add(4 * at).cast::<u32>().write_unaligned(word) };
        self.sum.set(self.sum.get() + u64::from(word));
    }

    #[inline(always)]
    fn push(&self, Address(words): &Address, wrap: Wrap) {
        let count = self.count.get() as usize;
        if wrap == Wrap::GUE_IPV4 {
            self.put(1 + count, words[3]);
        } else {
            (0..4).for_each(|word| self.put(1 + 4 * count + word, words[word]));
        }
        self.count.set(count as u32 + 1);
    }
}

/// For the packet in the scratch space, and left there. There are none if its slot has had no other owner. Returns the
/// backend that is to get the packet first.
#[inline(always)]
pub fn gather(choice: Choice) -> Result<Choice, DropReason> {
    let (target, scratch) = (choice.backend()?, maps::scratch()?);
    let backend = maps::backend(target)?;
    scratch.chances.len.set(0);
    if maps::path(target, backend)?.history == 0 {
        return Ok(choice);
    }
    let first = if backend.is_down() { detour(scratch.unusual.view(), choice) } else { choice };
    let first = Choice::from_bits(maps::forget(first.bits())?);
    scratch.chances.len.set(list(scratch.unusual.view(), first));
    Ok(first)
}

#[inline(always)]
fn lineage(flow: &Flow, id: ServiceId, path: &Path) -> Result<Lineage, DropReason> {
    let slot = maps::catalog(maps::directory()?).slot_key.slot(flow, maps::service(id)?.by_client());
    let history = maps::history(usize::from(path.history).wrapping_sub(1))?;
    history.slots.get(opaque(slot.index())).map(read_once).ok_or(DropReason::MapFault)
}

/// A flow may be tracked with a backend that only passed it on, and must not fail with that one. So it starts at the
/// slot's owner, if the list still leads to its own backend.
#[inline(never)]
fn detour(unusual: &Unusual, choice: Choice) -> Choice {
    let owner = || {
        let target = choice.backend()?;
        let backend = maps::backend(target)?;
        let id = backend.service().ok_or(DropReason::NoService)?;
        let lineage = lineage(&unusual.flow, id, maps::path(target, backend)?)?;
        if unusual.layout.piece != Piece::Whole || !(0..DEPTH).any(|age| lineage.get(age) == Some(target)) {
            return Ok(choice);
        }
        let owner = picking::owner(&unusual.flow, maps::service(id)?, maps::catalog(maps::directory()?))?;
        Ok::<_, DropReason>(Choice::send(owner.backend(), false))
    };
    owner().unwrap_or(choice)
}

/// Returns their length.
#[inline(never)]
fn list(unusual: &Unusual, choice: Choice) -> u32 {
    try_list(unusual, choice).unwrap_or(0)
}

#[inline(always)]
fn try_list(unusual: &Unusual, choice: Choice) -> Result<u32, DropReason> {
    let (flow, target) = (&unusual.flow, choice.backend()?);
    let path = maps::path(target, maps::backend(target)?)?;
    let opens = unusual.kind == Kind::OfAFlow && unusual.signal == Signal::Open;
    if path.history == 0 || opens || unusual.layout.piece != Piece::Whole {
        return Ok(0);
    }
    let id = maps::backend(target)?.service().ok_or(DropReason::NoService)?;
    let lineage = lineage(flow, id, path)?;
    if lineage.get(1).is_none() && lineage.get(0) == Some(target) {
        return Ok(0);
    }
    let chances = &maps::scratch()?.chances;
    chances.sum.set(0);
    chances.count.set(0);
    // A dead backend passes nothing on, so those that are down come last.
    for turn in 0..opaque(2 * DEPTH) {
        if let Some(owner) = lineage.get(turn % DEPTH).filter(|&owner| owner != target) {
            let backend = maps::backend(owner)?;
            let other = maps::path(owner, backend)?;
            if backend.serves(id) && backend.is_down() == (turn >= DEPTH) && other.wrap == path.wrap {
                chances.push(&other.destination, path.wrap);
            }
        }
    }
    if chances.count.get() == 0 {
        return Ok(0);
    }
    chances.push(&path.destination, path.wrap);
    let count = chances.count.get().min(MAX_ADDRESSES as u32);
    chances.put(0, u32::from_le_bytes([MARK[0], MARK[1], 0, count as u8]));
    Ok(HEADER_LEN as u32 + count * if path.wrap == Wrap::GUE_IPV4 { 4 } else { 16 })
}
