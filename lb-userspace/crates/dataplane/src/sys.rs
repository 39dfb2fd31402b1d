//! The `bpf(2)` commands that aya does not offer in the form needed: maps made before their program, and links that
//! never fall back to an attachment that cannot be pinned. Each struct is a prefix of `union bpf_attr`.

use std::ffi::CString;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use bytemuck::{Pod, Zeroable};

pub const XDP_DROP: u32 = 1;
pub const XDP_PASS: u32 = 2;
pub const XDP_TX: u32 = 3;

#[derive(Clone, Copy)]
enum Command {
    MapCreate = 0,
    MapLookup = 1,
    MapUpdate = 2,
    MapDelete = 3,
    ProgramLoad = 5,
    Pin = 6,
    OpenPin = 7,
    TestRun = 10,
    ProgramById = 13,
    MapById = 14,
    Info = 15,
    BtfLoad = 18,
    LinkCreate = 28,
    LinkUpdate = 29,
    LinkDetach = 34,
}

const ARRAY: u32 = 2;
const PROGRAM_ARRAY: u32 = 3;
const PER_CPU_ARRAY: u32 = 6;
const ARRAY_OF_MAPS: u32 = 12;
const RING_BUFFER: u32 = 27;
const MMAPABLE: u32 = 1 << 10;
const ATTACH_XDP: u32 = 37;
const XDP_PROGRAM: u32 = 6;

/// # Safety
/// Every address in `attributes` must be valid for what `command` does with it.
unsafe fn bpf<A: Pod>(command: Command, attributes: &mut A) -> io::Result<i32> {
    // SAFETY: `attributes` is valid for its size, and the caller vouches for the addresses in it.
    let result = unsafe {
        libc::syscall(libc::SYS_bpf, command as i32, std::ptr::from_mut(attributes), size_of::<A>())
    };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result as i32) }
}

/// # Safety
/// As for `bpf`, and the command must return a new descriptor.
unsafe fn bpf_fd<A: Pod>(command: Command, mut attributes: A) -> io::Result<OwnedFd> {
    // SAFETY: by the caller's word.
    unsafe { bpf(command, &mut attributes).map(|fd| OwnedFd::from_raw_fd(fd)) }
}

fn number(fd: impl AsFd) -> u32 {
    fd.as_fd().as_raw_fd() as u32
}

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct MapCreate {
    kind: u32,
    key_size: u32,
    value_size: u32,
    entries: u32,
    flags: u32,
    inner_map: u32,
    numa_node: u32,
    name: [u8; 16],
    ifindex: u32,
    btf: u32,
    key_type: u32,
    value_type: u32,
}

/// As much of it as the kernel keeps, with a zero after it.
fn object_name(name: &str) -> [u8; 16] {
    let mut bytes = [0; 16];
    bytes.iter_mut().zip(name.bytes().take(15)).for_each(|(to, from)| *to = from);
    bytes
}

fn create_map(name: &str, mut map: MapCreate) -> io::Result<OwnedFd> {
    map.key_size = if map.kind == RING_BUFFER { 0 } else { 4 };
    map.name = object_name(name);
    // SAFETY: no addresses.
    unsafe { bpf_fd(Command::MapCreate, map) }
}

pub fn create_array(name: &str, value_size: u32, entries: u32) -> io::Result<OwnedFd> {
    create_map(name, MapCreate { kind: ARRAY, value_size, entries, flags: MMAPABLE, ..Zeroable::zeroed() })
}

/// Loaded BTF, and the ids of two types in it.
pub struct MapTypes {
    pub btf: OwnedFd,
    pub key: u32,
    pub value: u32,
}

pub fn create_typed_array(
    name: &str,
    value_size: u32,
    entries: u32,
    types: &MapTypes,
) -> io::Result<OwnedFd> {
    let typed = MapCreate {
        btf: number(&types.btf),
        key_type: types.key,
        value_type: types.value,
        ..Zeroable::zeroed()
    };
    create_map(name, MapCreate { kind: ARRAY, value_size, entries, flags: MMAPABLE, ..typed })
}

pub fn load_btf(bytes: &[u8]) -> io::Result<OwnedFd> {
    #[repr(C)]
    #[derive(Clone, Copy, Pod, Zeroable)]
    struct BtfLoad {
        address: u64,
        log: u64,
        len: u32,
        log_len: u32,
    }
    let attributes =
        BtfLoad { address: bytes.as_ptr() as u64, len: bytes.len() as u32, ..Zeroable::zeroed() };
    // SAFETY: the bytes outlive the call, and are given with their length.
    unsafe { bpf_fd(Command::BtfLoad, attributes) }
}

/// An XDP program without BTF, from its instructions.
pub fn load_xdp(name: &str, instructions: &[u64], is_multi_buffer: bool) -> io::Result<OwnedFd> {
    const HAS_FRAGS: u32 = 1 << 5;
    #[repr(C)]
    #[derive(Clone, Copy, Pod, Zeroable)]
    struct ProgramLoad {
        kind: u32,
        count: u32,
        instructions: u64,
        license: u64,
        log: [u64; 2],
        kernel_version: u32,
        flags: u32,
        name: [u8; 16],
        ifindex: u32,
        attach_type: u32,
    }
    let program = ProgramLoad {
        name: object_name(name),
        kind: XDP_PROGRAM,
        count: instructions.len() as u32,
        instructions: instructions.as_ptr() as u64,
        license: c"Dual MIT/GPL".as_ptr() as u64,
        flags: if is_multi_buffer { HAS_FRAGS } else { 0 },
        attach_type: ATTACH_XDP,
        ..Zeroable::zeroed()
    };
    // SAFETY: the instructions and the license outlive the call, and are given with their lengths.
    unsafe { bpf_fd(Command::ProgramLoad, program) }
}

/// A per-CPU array of one value.
pub fn create_per_cpu_value(name: &str, value_size: u32) -> io::Result<OwnedFd> {
    create_map(name, MapCreate { kind: PER_CPU_ARRAY, value_size, entries: 1, ..Zeroable::zeroed() })
}

pub fn create_program_array(name: &str, entries: u32) -> io::Result<OwnedFd> {
    create_map(name, MapCreate { kind: PROGRAM_ARRAY, value_size: 4, entries, ..Zeroable::zeroed() })
}

pub fn create_ring(name: &str, bytes: u32) -> io::Result<OwnedFd> {
    create_map(name, MapCreate { kind: RING_BUFFER, entries: bytes, ..Zeroable::zeroed() })
}

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct Object {
    path: u64,
    fd: u32,
    flags: u32,
}

pub fn pin(fd: impl AsFd, path: &Path) -> io::Result<()> {
    let path = CString::new(path.as_os_str().as_bytes())?;
    // SAFETY: the path outlives the call.
    unsafe { bpf(Command::Pin, &mut Object { path: path.as_ptr() as u64, fd: number(fd), flags: 0 }) }
        .map(drop)
}

pub fn open_pin(path: &Path) -> io::Result<OwnedFd> {
    let path = CString::new(path.as_os_str().as_bytes())?;
    // SAFETY: the path outlives the call.
    unsafe { bpf_fd(Command::OpenPin, Object { path: path.as_ptr() as u64, fd: 0, flags: 0 }) }
}

pub fn program_by_id(id: u32) -> io::Result<OwnedFd> {
    // SAFETY: no addresses.
    unsafe { bpf_fd(Command::ProgramById, [id]) }
}

pub fn map_by_id(id: u32) -> io::Result<OwnedFd> {
    // SAFETY: no addresses.
    unsafe { bpf_fd(Command::MapById, [id]) }
}

/// Fills in the start of an object's `bpf_*_info`.
///
/// # Safety
/// Every address in `info` must be valid for what the kernel writes there.
unsafe fn read_info<I: Pod>(fd: BorrowedFd, info: &mut I) -> io::Result<()> {
    #[repr(C)]
    #[derive(Clone, Copy, Pod, Zeroable)]
    struct Info {
        fd: u32,
        len: u32,
        address: u64,
    }
    let mut attributes =
        Info { fd: number(fd), len: size_of::<I>() as u32, address: std::ptr::from_mut(info) as u64 };
    // SAFETY: the kernel writes at most `len` bytes there, and the caller vouches for the addresses in them.
    unsafe { bpf(Command::Info, &mut attributes) }.map(drop)
}

fn info(fd: BorrowedFd) -> io::Result<[u32; 6]> {
    let mut words = [0; 6];
    // SAFETY: zeros are no addresses.
    unsafe { read_info(fd, &mut words) }.map(|()| words)
}

pub struct ProgramInfo {
    pub id: u32,
    pub is_xdp: bool,
    pub name: String,
    pub map_ids: Vec<u32>,
}

pub fn program_info(program: BorrowedFd) -> io::Result<ProgramInfo> {
    /// The kernel's limit for one program.
    const MAX_MAPS: usize = 64;
    #[repr(C)]
    #[derive(Clone, Copy, Pod, Zeroable)]
    struct Info {
        kind: u32,
        id: u32,
        unused: [u32; 11],
        map_count: u32,
        map_ids: u64,
        name: [u8; 16],
    }
    let mut map_ids = vec![0_u32; MAX_MAPS];
    let mut info =
        Info { map_count: MAX_MAPS as u32, map_ids: map_ids.as_mut_ptr() as u64, ..Zeroable::zeroed() };
    // SAFETY: the only address is that of the ids, which is given with their number.
    unsafe { read_info(program, &mut info) }?;
    map_ids.truncate(info.map_count as usize);
    let name = String::from_utf8_lossy(&info.name).trim_end_matches('\0').to_owned();
    Ok(ProgramInfo { id: info.id, is_xdp: info.kind == XDP_PROGRAM, name, map_ids })
}

pub fn program_id(program: BorrowedFd) -> io::Result<u32> {
    info(program).map(|[_, id, ..]| id)
}

pub struct MapInfo {
    pub id: u32,
    pub is_mappable_array: bool,
    pub is_program_array: bool,
    pub value_size: u32,
    pub entries: u32,
}

pub fn map_info(map: BorrowedFd) -> io::Result<MapInfo> {
    let [kind, id, _, value_size, entries, flags] = info(map)?;
    Ok(MapInfo {
        id,
        is_mappable_array: kind == ARRAY && flags & MMAPABLE != 0,
        is_program_array: kind == PROGRAM_ARRAY,
        value_size,
        entries,
    })
}

pub struct LinkInfo {
    pub program_id: u32,
    /// 0 once the interface is gone.
    pub ifindex: u32,
}

pub fn link_info(link: BorrowedFd) -> io::Result<LinkInfo> {
    let [_, _, program_id, _, ifindex, _] = info(link)?;
    Ok(LinkInfo { program_id, ifindex })
}

pub fn attach_xdp(program: BorrowedFd, ifindex: u32, native: bool) -> io::Result<OwnedFd> {
    let mode = if native { 1 << 2 } else { 1 << 1 };
    // SAFETY: no addresses.
    unsafe { bpf_fd(Command::LinkCreate, [number(program), ifindex, ATTACH_XDP, mode]) }
}

/// Every packet meets either the old program or the new.
pub fn replace_program(link: BorrowedFd, program: BorrowedFd) -> io::Result<()> {
    // SAFETY: no addresses.
    unsafe { bpf(Command::LinkUpdate, &mut [number(link), number(program)]) }.map(drop)
}

pub fn detach(link: BorrowedFd) -> io::Result<()> {
    // SAFETY: no addresses.
    unsafe { bpf(Command::LinkDetach, &mut [number(link)]) }.map(drop)
}

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct TestRun {
    program: u32,
    verdict: u32,
    input_len: u32,
    output_len: u32,
    input: u64,
    output: u64,
    repeat: u32,
    duration: u32,
    context_len: u32,
    context_out_len: u32,
    context: u64,
    context_out: u64,
    flags: u32,
    cpu: u32,
    batch_size: u32,
    padding: u32,
}

/// Runs an XDP program `repeat` times on a frame of zeros, and returns its last verdict. With an interface, the frames
/// are live: what the program transmits leaves by it. A signal ends the run early.
pub fn run_repeatedly(program: BorrowedFd, len: usize, repeat: u32, ifindex: Option<u32>) -> io::Result<u32> {
    const LIVE_FRAMES: u32 = 1 << 1;
    let (frame, context) = (vec![0_u8; len], [0, len as u32, 0, ifindex.unwrap_or(0), 0, 0]);
    let mut run = TestRun {
        program: number(program),
        input_len: len as u32,
        input: frame.as_ptr() as u64,
        repeat,
        context_len: size_of_val(&context) as u32,
        context: context.as_ptr() as u64,
        flags: if ifindex.is_some() { LIVE_FRAMES } else { 0 },
        ..Zeroable::zeroed()
    };
    // SAFETY: both buffers outlive the call, and are given with their lengths.
    unsafe { bpf(Command::TestRun, &mut run) }.map(|_| run.verdict)
}

/// Runs an XDP program once. Returns its verdict, and the length of the frame that it left in `output`.
pub fn test_run(program: BorrowedFd, frame: &[u8], output: &mut [u8]) -> io::Result<(u32, usize)> {
    let mut run = TestRun {
        program: number(program),
        input_len: frame.len() as u32,
        output_len: output.len() as u32,
        input: frame.as_ptr() as u64,
        output: if output.is_empty() { 0 } else { output.as_mut_ptr() as u64 },
        ..Zeroable::zeroed()
    };
    // SAFETY: both buffers outlive the call, and are given with their lengths.
    unsafe { bpf(Command::TestRun, &mut run) }?;
    Ok((run.verdict, run.output_len as usize))
}

/// Waits for packets in flight. The kernel ends an update of a map of maps only after an RCU grace period.
pub struct GracePeriod {
    outer: OwnedFd,
    inner: OwnedFd,
}

impl GracePeriod {
    pub fn new() -> io::Result<Self> {
        let inner = create_array("lb_grace_inner", 8, 1)?;
        let outer = MapCreate {
            kind: ARRAY_OF_MAPS,
            value_size: 4,
            entries: 1,
            inner_map: number(&inner),
            ..Zeroable::zeroed()
        };
        Ok(Self { outer: create_map("lb_grace", outer)?, inner })
    }

    /// Returns once every program that was running at the call has ended.
    pub fn wait(&self) -> io::Result<()> {
        set_slot(self.outer.as_fd(), 0, self.inner.as_fd())
    }
}

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct Element {
    map: u32,
    padding: u32,
    key: u64,
    value: u64,
}

/// The kernel copies as many bytes as the map's keys and values have, and those of these two kinds have four.
fn check_slots(array: BorrowedFd) -> io::Result<()> {
    let [kind, ..] = info(array)?;
    if kind == PROGRAM_ARRAY || kind == ARRAY_OF_MAPS {
        Ok(())
    } else {
        Err(io::ErrorKind::InvalidInput.into())
    }
}

/// Puts `object` in an array of maps or of programs.
pub fn set_slot(array: BorrowedFd, slot: u32, object: BorrowedFd) -> io::Result<()> {
    check_slots(array)?;
    let value = number(object);
    let (key, value) = ((&raw const slot) as u64, (&raw const value) as u64);
    // SAFETY: such arrays have keys and values of four bytes, and both outlive the call.
    unsafe { bpf(Command::MapUpdate, &mut Element { map: number(array), padding: 0, key, value }) }.map(drop)
}

/// The id of the program in a slot of an array of programs.
pub fn slot(array: BorrowedFd, slot: u32) -> io::Result<Option<u32>> {
    check_slots(array)?;
    let mut id = 0_u32;
    let (key, value) = ((&raw const slot) as u64, (&raw mut id) as u64);
    // SAFETY: such arrays have keys and values of four bytes, and both outlive the call.
    match unsafe { bpf(Command::MapLookup, &mut Element { map: number(array), padding: 0, key, value }) } {
        Ok(_) => Ok(Some(id)),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error),
    }
}

/// Empties a slot of an array of programs, if it is not empty already.
pub fn clear_slot(array: BorrowedFd, slot: u32) -> io::Result<()> {
    check_slots(array)?;
    let mut element = Element { map: number(array), key: (&raw const slot) as u64, ..Zeroable::zeroed() };
    // SAFETY: the key has four bytes, and outlives the call.
    match unsafe { bpf(Command::MapDelete, &mut element) } {
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
        _ => Ok(()),
    }
}
