//! Links the eBPF object with its maps and numbers, and loads programs from it; see `lb_common::symbol`.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use anyhow::{Context, Result};
use aya::programs::Xdp;
use aya::{Ebpf, EbpfLoader};
use lb_common::symbol::Symbol;
use lb_model::problem::Problem;
use xxhash_rust::xxh3::Xxh3;

use super::sharing::Frames;
use super::sys;

pub(super) static OBJECT: &[u8] =
    aya::include_bytes_aligned!(concat!(env!("CARGO_MANIFEST_DIR"), "/../../bpf/lb.o"));

/// What a symbol stands for.
#[derive(Clone, Copy)]
pub(super) enum Definition<'a> {
    Map(BorrowedFd<'a>),
    /// The address of an array's only value.
    Value(BorrowedFd<'a>),
    Number(u64),
}

pub(super) type Symbols<'a> = Vec<(Symbol, Definition<'a>)>;

/// The same for the same object, maps and numbers.
pub(super) fn fingerprint(frames: Frames, symbols: &Symbols) -> Result<u64> {
    let mut hasher = Xxh3::with_seed(frames as u64);
    hasher.update(OBJECT);
    for &(_, definition) in symbols {
        let identity = match definition {
            Definition::Map(map) | Definition::Value(map) => sys::map_info(map)?.id.into(),
            Definition::Number(number) => number,
        };
        hasher.update(&identity.to_le_bytes());
    }
    Ok(hasher.digest())
}

/// The object, ready to load any program that uses no other symbols than these.
pub(super) fn link(loader: &mut EbpfLoader, symbols: &Symbols) -> Result<Ebpf> {
    link_for(Frames::MultiBuffer, loader, symbols)
}

pub(super) fn link_for(frames: Frames, loader: &mut EbpfLoader, symbols: &Symbols) -> Result<Ebpf> {
    const LOAD_WIDE: u64 = 0x18;
    const OPCODE_AND_DESTINATION: u64 = 0xfff;
    const PSEUDO_MAP_FD: u64 = 1 << 12;
    const PSEUDO_MAP_VALUE: u64 = 2 << 12;
    let mut words: Vec<u64> = bytemuck::pod_collect_to_vec(OBJECT);
    for at in 1..words.len() {
        // The instruction has two words, each with half of its constant on top.
        let (first, second) = (words[at - 1], words[at]);
        if first & 0xff != LOAD_WIDE {
            continue;
        }
        let Some(&(_, definition)) = symbols.iter().find(|(symbol, _)| first >> 32 | second == symbol.mark())
        else {
            continue;
        };
        let (kind, constant) = match definition {
            Definition::Map(map) => (PSEUDO_MAP_FD, map.as_raw_fd() as u64),
            Definition::Value(map) => (PSEUDO_MAP_VALUE, map.as_raw_fd() as u64),
            Definition::Number(number) => (0, number),
        };
        (words[at - 1], words[at]) =
            (first & OPCODE_AND_DESTINATION | kind | constant << 32, constant >> 32 << 32);
    }
    if frames == Frames::SingleBuffer {
        // aya tells the kernel what the name of a program's section says, so that is cut short.
        const SECTION: &[u8] = b"xdp.frags\0";
        let bytes: &mut [u8] = bytemuck::cast_slice_mut(&mut words);
        let names = OBJECT.windows(SECTION.len()).enumerate().filter(|(_, window)| *window == SECTION);
        names.for_each(|(at, _)| bytes[at + "xdp".len()] = 0);
    }
    loader.btf(None).load(bytemuck::cast_slice(&words)).context("cannot prepare the XDP programs")
}

/// Has the kernel verify and compile one program.
pub(super) fn load(ebpf: &mut Ebpf, name: &str) -> Result<OwnedFd> {
    let program: &mut Xdp =
        ebpf.program_mut(name).with_context(|| format!("the object lacks {name}"))?.try_into()?;
    program.load().map_err(|error| {
        let log = error.to_string();
        let lines: Vec<_> = log.lines().collect();
        Problem::new(format!("the kernel refused the XDP program {name}"))
            .because(lines[lines.len().saturating_sub(12)..].join("\n"))
            .help("lb needs Linux 6.1 or later, with the BPF JIT; if you have that, please report this")
    })?;
    Ok(program.fd()?.as_fd().try_clone_to_owned()?)
}
