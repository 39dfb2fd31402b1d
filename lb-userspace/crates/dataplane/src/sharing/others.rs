//! What can be found out about other XDP programs.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::Path;

use rustc_hash::FxHashSet;

use crate::sys;

/// The frames that a program takes. All programs in a chain of tail calls must agree.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Frames {
    #[default]
    MultiBuffer,
    SingleBuffer,
}

impl Frames {
    /// Those of the XDP programs that an array takes. The kernel does not tell, but it refuses to load a program that would
    /// call into the array and does not agree with it.
    pub(super) fn of_array(array: BorrowedFd) -> io::Result<Self> {
        let instruction =
            |opcode: u64, registers: u64, constant: u64| opcode | registers << 8 | constant << 32;
        let probe = [
            // r2 = the array
            instruction(0x18, 0x12, array.as_raw_fd() as u64),
            0,
            // r3 = 0; tail_call(); return XDP_PASS
            instruction(0xb7, 3, 0),
            instruction(0x85, 0, 12),
            instruction(0xb7, 0, sys::XDP_PASS.into()),
            instruction(0x95, 0, 0),
        ];
        let takes = |frames| sys::load_xdp("lb_probe", &probe, frames == Self::MultiBuffer).map(|_| frames);
        takes(Self::MultiBuffer).or_else(|_| takes(Self::SingleBuffer))
    }
}

/// Opens a pin, if it is of this `kind`: `map` or `prog`.
pub(super) fn open_pin_of(kind: &str, pin: &Path) -> io::Result<OwnedFd> {
    let fd = sys::open_pin(pin)?;
    let target = std::fs::read_link(format!("/proc/self/fd/{}", fd.as_raw_fd()))?;
    if target.to_string_lossy().ends_with(&format!("bpf-{kind}")) {
        Ok(fd)
    } else {
        Err(io::Error::other("it is another kind of BPF object"))
    }
}

/// A program by its id, and by its name too if this process may look that up.
pub fn describe(id: u32) -> String {
    match sys::program_by_id(id).and_then(|program| sys::program_info(program.as_fd())) {
        Ok(info) if !info.name.is_empty() => format!("program {id} ({})", info.name),
        _ => format!("program {id}"),
    }
}

/// Whether tail calls can lead from one program to another. None if that cannot be told, as without `CAP_SYS_ADMIN`.
pub fn calls(from: u32, to: u32) -> Option<bool> {
    /// In all arrays together, to keep the search short.
    const MAX_SLOTS: u32 = 4096;
    let (mut programs, mut seen_maps, mut slots) = (vec![from], FxHashSet::default(), 0_u32);
    while let Some(id) = programs.pop() {
        let program = sys::program_info(sys::program_by_id(id).ok()?.as_fd()).ok()?;
        for id in program.map_ids.into_iter().filter(|&id| seen_maps.insert(id)) {
            let map = sys::map_by_id(id).ok()?;
            let info = sys::map_info(map.as_fd()).ok()?;
            if info.is_program_array {
                slots = slots.checked_add(info.entries).filter(|&slots| slots <= MAX_SLOTS)?;
                programs.extend((0..info.entries).filter_map(|slot| sys::slot(map.as_fd(), slot).ok()?));
            }
            if programs.contains(&to) {
                return Some(true);
            }
        }
    }
    Some(false)
}
