//! An interface's driver, queues and offloads, in the calling thread's namespace. Reading needs no privilege.

use std::collections::BTreeSet;
use std::io;
use std::os::fd::AsRawFd;

use socket2::{Domain, Socket, Type};

const GET_DRIVER: u32 = 0x03;
const GET_STRINGS: u32 = 0x1b;
const GET_SET_SIZES: u32 = 0x37;
const GET_FEATURES: u32 = 0x3a;
const GET_CHANNELS: u32 = 0x3c;
/// The set of strings that names the features.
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
        // SAFETY: four words of header, and one for the only set that is asked for.
        let count = unsafe { ask(interface, &[GET_SET_SIZES, 0, 1 << FEATURE_NAMES], 5) }?[4];
        let (len, blocks) = (count as usize, count.div_ceil(32));
        // SAFETY: three words of header, then the names, whose number is fixed when the kernel is built.
        let names = unsafe { ask(interface, &[GET_STRINGS, FEATURE_NAMES, count], 3 + len * WORDS) }?;
        // SAFETY: two words of header, then at most `blocks` of four.
        let states = unsafe { ask(interface, &[GET_FEATURES, blocks], 2 + blocks as usize * 4) }?;
        let having = |word: usize| {
            let has = |bit: usize| states[2 + bit / 32 * 4 + word] >> (bit % 32) & 1 != 0;
            let all = names[3..].chunks(WORDS).enumerate();
            all.filter(|&(bit, _)| has(bit)).map(|(_, name)| string(name)).collect()
        };
        Ok(Self { changeable: having(0), on: having(2) })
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
