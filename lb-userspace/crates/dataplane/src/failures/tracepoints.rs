//! The programs that count failed frames at the kernel's tracepoints. They are not pinned, and end with the process.

use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;

use anyhow::{Context, Result};
use aya::maps::{MapData, PerCpuHashMap, PerCpuValues};
use aya::programs::RawTracePoint;
use aya::{Ebpf, EbpfLoader};
use lb_host::nic::counters::Failures;

use crate::btf::Btf;
use crate::cpus::possible_cpus;
use crate::object;

/// Each program and its tracepoint.
const PROGRAMS: [(&str, &str); 3] = [
    ("lb_tx_failed", "xdp_exception"),
    ("lb_redir_failed", "xdp_redirect_err"),
    ("lb_batch_sent", "xdp_devmap_xmit"),
];

pub struct Tracepoints {
    counts: PerCpuHashMap<MapData, u32, [u64; 2]>,
    _programs: Ebpf,
}

impl Tracepoints {
    pub fn attach() -> Result<Self> {
        let btf = Btf::of_kernel()?;
        let globals = [
            ("FAILURES_INDEX_AT", btf.offset("net_device", "ifindex")?),
            ("FAILURES_NAMESPACE_AT", btf.offset("net_device", "nd_net")?),
            ("FAILURES_COOKIE_AT", btf.offset("net", "net_cookie")?),
            ("FAILURES_COOKIE", namespace_cookie()?),
        ];
        let mut loader = EbpfLoader::new();
        for (name, value) in &globals {
            loader.override_global(name, value, true);
        }
        let mut ebpf = object::link(&mut loader, &Vec::new())?;
        for (name, tracepoint) in PROGRAMS {
            let program: &mut RawTracePoint =
                ebpf.program_mut(name).with_context(|| format!("the object lacks {name}"))?.try_into()?;
            program.load().context("the kernel refuses tracing programs")?;
            program.attach(tracepoint).with_context(|| format!("cannot attach to {tracepoint}"))?;
        }
        let counts = ebpf.take_map("FAILURES").context("the object lacks a map")?.try_into()?;
        Ok(Self { counts, _programs: ebpf })
    }

    /// Since the first call for this interface.
    pub fn count(&mut self, ifindex: u32) -> Result<Failures> {
        let Ok(counts) = self.counts.get(&ifindex, 0) else {
            self.counts.insert(ifindex, PerCpuValues::try_from(vec![[0; 2]; possible_cpus()?])?, 0)?;
            return Ok(Failures::default());
        };
        let sum = |kind: usize| counts.iter().map(|it| it[kind]).sum();
        Ok(Failures { transmit: sum(0), redirect: sum(1) })
    }

    pub fn forget(&mut self, ifindex: u32) {
        self.counts.remove(&ifindex).ok();
    }
}

/// The kernel's number for this process's network namespace.
fn namespace_cookie() -> std::io::Result<u64> {
    let (socket, mut cookie, mut len) =
        (UnixDatagram::unbound()?, 0_u64, size_of::<u64>() as libc::socklen_t);
    // SAFETY: the kernel writes at most `len` bytes.
    let status = unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_NETNS_COOKIE,
            (&raw mut cookie).cast(),
            &raw mut len,
        )
    };
    if status == 0 { Ok(cookie) } else { Err(std::io::Error::last_os_error()) }
}
