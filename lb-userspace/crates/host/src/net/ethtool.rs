//! An interface's driver, queues, offloads and counters, in the calling thread's namespace. Reading needs no privilege.

use std::collections::BTreeSet;
use std::io;
use std::os::fd::AsRawFd;

use memmap2::MmapMut;
use nix::unistd::{SysconfVar, sysconf};
use socket2::{Domain, Socket, Type};

const GET_DRIVER: u32 = 0x03;
const GET_STRINGS: u32 = 0x1b;
const GET_STATISTICS: u32 = 0x1d;
const GET_PRIVATE_FLAGS: u32 = 0x27;
const GET_SET_SIZES: u32 = 0x37;
const GET_FEATURES: u32 = 0x3a;
const SET_FEATURES: u32 = 0x3b;
const GET_CHANNELS: u32 = 0x3c;
/// The sets of strings.
const STATISTIC_NAMES: u32 = 1;
const PRIVATE_FLAG_NAMES: u32 = 2;
const FEATURE_NAMES: u32 = 4;
/// In a string of the kernel's.
const WORDS: usize = 8;

/// # Safety
/// `words` starts with a command, and must hold all that the kernel reads and writes for it.
unsafe fn ethtool(interface: &str, words: &mut [u32]) -> io::Result<()> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    let mut name = [0; libc::IFNAMSIZ];
    name.iter_mut()
        .zip(interface.bytes().take(libc::IFNAMSIZ - 1))
        .for_each(|(to, from)| *to = from as libc::c_char);
    let mut request = libc::ifreq {
        ifr_name: name,
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: words.as_mut_ptr().cast() },
    };
    // SAFETY: `words` outlives the call, and the caller vouches for its length.
    let status = unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) };
    if status < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// # Safety
/// As for `ethtool`, with `len` words.
unsafe fn ask(interface: &str, question: &[u32], len: usize) -> io::Result<Vec<u32>> {
    let mut words = question.to_vec();
    words.resize(len, 0);
    // SAFETY: by the caller's word.
    unsafe { ethtool(interface, &mut words) }?;
    Ok(words)
}

fn string(words: &[u32]) -> String {
    let bytes: &[u8] = bytemuck::cast_slice(words);
    String::from_utf8_lossy(bytes.split(|&byte| byte == 0).next().unwrap_or_default()).into()
}

/// For an answer with a word or a string for each name in a set. The kernel writes as many as the set has at that moment,
/// whatever the question says, and a driver's sets grow with its queues. So the answer ends at a page that cannot be
/// written, where a longer one makes the call fail.
fn ask_guarded(interface: &str, question: &[u32], len: usize) -> io::Result<Vec<u32>> {
    let page = sysconf(SysconfVar::PAGE_SIZE)?.map_or(4096, |it| it as usize);
    let room = (len * size_of::<u32>()).next_multiple_of(page);
    let mut memory = MmapMut::map_anon(room + page)?;
    let (answer, guard) = memory.split_at_mut(room);
    // SAFETY: the page is part of this mapping, and nothing here touches it again.
    if unsafe { libc::mprotect(guard.as_mut_ptr().cast(), page, libc::PROT_NONE) } != 0 {
        return Err(io::Error::last_os_error());
    }
    let words: &mut [u32] = bytemuck::cast_slice_mut(answer);
    words[..question.len()].copy_from_slice(question);
    // SAFETY: the kernel writes in order, and stops at the guard.
    unsafe { ethtool(interface, words) }?;
    Ok(words[..len].to_vec())
}

fn names(interface: &str, set: u32) -> io::Result<Vec<String>> {
    // SAFETY: four words of header, and one for the only set that is asked for.
    let count = unsafe { ask(interface, &[GET_SET_SIZES, 0, 1 << set], 5) }?[4];
    let answer = ask_guarded(interface, &[GET_STRINGS, set, count], 3 + count as usize * WORDS)?;
    Ok(answer[3..].chunks(WORDS).map(string).collect())
}

/// What `ethtool -S` shows.
pub fn statistics(interface: &str) -> io::Result<Vec<(String, u64)>> {
    let names = names(interface, STATISTIC_NAMES)?;
    let count = names.len() as u32;
    let answer = ask_guarded(interface, &[GET_STATISTICS, count], 2 + 2 * names.len())?;
    if answer[1] != count {
        return Err(io::Error::other("the driver's counters have just changed"));
    }
    Ok(names.into_iter().zip(bytemuck::pod_collect_to_vec(&answer[2..])).collect())
}

/// As in `ethtool --show-priv-flags`.
pub fn has_private_flag(interface: &str, name: &str) -> io::Result<bool> {
    let bit = names(interface, PRIVATE_FLAG_NAMES)?.iter().position(|it| it == name);
    // SAFETY: `ethtool_value` has two words.
    let flags = unsafe { ask(interface, &[GET_PRIVATE_FLAGS], 2) }?[1];
    Ok(bit.and_then(|bit| flags.checked_shr(bit as u32)).is_some_and(|it| it & 1 != 0))
}

pub fn driver(interface: &str) -> io::Result<String> {
    // SAFETY: `ethtool_drvinfo` has 49 words.
    unsafe { ask(interface, &[GET_DRIVER], 49) }.map(|info| string(&info[1..=WORDS]))
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Channels {
    pub max_rx: u32,
    pub max_combined: u32,
    pub rx: u32,
    pub tx: u32,
    pub combined: u32,
}

impl Channels {
    pub fn of(interface: &str) -> io::Result<Self> {
        // SAFETY: `ethtool_channels` has 9 words.
        let it = unsafe { ask(interface, &[GET_CHANNELS], 9) }?;
        Ok(Self { max_rx: it[1], max_combined: it[4], rx: it[5], tx: it[6], combined: it[8] })
    }
}

/// By the kernel's names, such as `rx-lro`, which `ethtool -K` also takes.
#[derive(Clone, Debug, Default)]
pub struct Features {
    pub on: BTreeSet<String>,
    pub changeable: BTreeSet<String>,
}

impl Features {
    pub fn of(interface: &str) -> io::Result<Self> {
        let names = names(interface, FEATURE_NAMES)?;
        let blocks = names.len().div_ceil(32) as u32;
        // SAFETY: two words of header, then at most `blocks` of four.
        let states = unsafe { ask(interface, &[GET_FEATURES, blocks], 2 + blocks as usize * 4) }?;
        let having = |word: usize| {
            let has = |bit: usize| states[2 + bit / 32 * 4 + word] >> (bit % 32) & 1 != 0;
            names.iter().enumerate().filter(|&(bit, _)| has(bit)).map(|(_, name)| name.clone()).collect()
        };
        Ok(Self { changeable: having(0), on: having(2) })
    }

    pub fn set(interface: &str, name: &str, on: bool) -> io::Result<()> {
        let names = names(interface, FEATURE_NAMES)?;
        let bit = names.iter().position(|it| it == name).ok_or(io::ErrorKind::Unsupported)?;
        let blocks = names.len().div_ceil(32);
        let mut words = vec![0; 2 + 2 * blocks];
        words[..2].copy_from_slice(&[SET_FEATURES, blocks as u32]);
        // Each block says which bits to change, and then to what.
        words[2 + bit / 32 * 2..][..2].copy_from_slice(&[1 << (bit % 32), u32::from(on) << (bit % 32)]);
        // SAFETY: two words of header, and `blocks` of two.
        unsafe { ethtool(interface, &mut words) }
    }
}

/// Each is the number of the ethtool command that sets it.
#[derive(Clone, Copy)]
pub enum Offload {
    Checksums = 0x17,
    Gro = 0x2c,
}

impl Offload {
    pub fn set(self, interface: &str, on: bool) -> io::Result<()> {
        // SAFETY: these commands read two words.
        unsafe { ethtool(interface, &mut [self as u32, on.into()]) }
    }
}
