//! Drives the kernel's packet generator, through its files in `/proc`.

use std::fs::{self, File};
use std::io::Write;
use std::net::Ipv4Addr;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use lb_common::bench::PORTS;
use lb_model::problem::Problem;

use super::generator::{Generator, until_signal};
use super::traffic::{FIRST_CLIENT, FIRST_CLIENT_PORT, Protocol, Traffic};
use crate::lab::Host;

const FOLDER: &str = "/proc/thread-self/net/pktgen";
/// It cannot vary an IPv6 source address, so each flow needs a port.
const MAX_IPV6_FLOWS: u32 = 32_000;

/// Takes its interface out of pktgen when dropped.
pub struct Pktgen {
    /// None: this process's own namespace.
    host: Option<Host>,
    interface: String,
    cpus: Vec<usize>,
    settings: Vec<String>,
}

impl Pktgen {
    /// Why it cannot send this traffic, if it cannot. Loads the module if need be.
    pub fn obstacle(traffic: &Traffic) -> Option<Problem> {
        if traffic.protocol != Protocol::Udp {
            return Some(Problem::new("pktgen sends only UDP").help("choose UDP"));
        }
        if traffic.vip.is_ipv6() && traffic.flows > MAX_IPV6_FLOWS {
            return Some(
                Problem::new("pktgen cannot make that many IPv6 flows")
                    .help(format!("use up to {MAX_IPV6_FLOWS}")),
            );
        }
        if !Path::new(FOLDER).exists() {
            Command::new("modprobe").args(["-q", "pktgen"]).output().ok();
        }
        let help = "install the kernel's extra modules, and run `modprobe pktgen`";
        (!Path::new(FOLDER).exists()).then(|| Problem::new("this kernel has no pktgen").help(help))
    }

    /// `rate` is for all CPUs together.
    pub fn new(
        host: Option<&Host>,
        interface: &str,
        traffic: &Traffic,
        cpus: &[usize],
        rate: Option<u64>,
    ) -> Result<Self> {
        let (vip, port) = (traffic.vip.ip(), traffic.vip.port());
        let mut settings = vec![
            format!("pkt_size {}", traffic.frame_len),
            format!("dst_mac {}", traffic.mac),
            "clone_skb 0".into(),
        ];
        // A random value stays below its maximum.
        let ports = if vip.is_ipv4() {
            let end = Ipv4Addr::from_bits(FIRST_CLIENT.0.to_bits() + traffic.flows.div_ceil(PORTS));
            settings.extend([format!("dst_min {vip}"), format!("dst_max {vip}"), "flag IPSRC_RND".into()]);
            settings.extend([format!("src_min {}", FIRST_CLIENT.0), format!("src_max {end}")]);
            traffic.flows.min(PORTS)
        } else {
            settings.extend([format!("dst6 {vip}"), format!("src6 {}", FIRST_CLIENT.1)]);
            traffic.flows
        };
        settings.extend([
            format!("udp_src_min {FIRST_CLIENT_PORT}"),
            format!("udp_src_max {}", u32::from(FIRST_CLIENT_PORT) + ports),
            format!("udp_dst_min {port}"),
            format!("udp_dst_max {}", port + (traffic.services - 1)),
        ]);
        settings.extend(
            ["UDPSRC_RND", "UDPCSUM", "NO_TIMESTAMP", "QUEUE_MAP_CPU"].map(|flag| format!("flag {flag}")),
        );
        settings.extend(rate.map(|rate| format!("ratep {}", rate.div_ceil(cpus.len() as u64))));
        let mut pktgen =
            Self { host: host.cloned(), interface: interface.into(), cpus: Vec::new(), settings };
        pktgen.refuse_other_jobs()?;
        pktgen.cpus = cpus.into();
        Ok(pktgen)
    }

    fn within<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        match &self.host {
            Some(host) => host.enter(work),
            None => work(),
        }
    }

    /// Starting pktgen starts every job that it has been given.
    fn refuse_other_jobs(&self) -> Result<()> {
        self.within(|| {
            let names =
                fs::read_dir(FOLDER)?.flatten().map(|entry| entry.file_name().to_string_lossy().into_owned());
            let jobs: Vec<_> =
                names.filter(|name| name != "pgctrl" && !name.starts_with("kpktgend_")).collect();
            let problem = || Problem::new(format!("pktgen already has a job, on {}", jobs.join(", ")));
            ensure!(
                jobs.is_empty(),
                problem().help("if nobody needs it, run `echo reset > /proc/net/pktgen/pgctrl`")
            );
            Ok(())
        })
    }

    fn job(&self, cpu: usize) -> String {
        format!("{}@{cpu}", self.interface)
    }
}

fn tell(file: &str, command: &str) -> Result<()> {
    fs::write(format!("{FOLDER}/{file}"), format!("{command}\n"))
        .with_context(|| format!("pktgen refused `{command}`"))
}

impl Generator for Pktgen {
    fn name(&self) -> &'static str {
        "pktgen"
    }

    fn prepare(&self, most: u32) -> Result<usize> {
        self.within(|| {
            for &cpu in &self.cpus {
                let (thread, job) = (format!("kpktgend_{cpu}"), self.job(cpu));
                tell(&thread, "rem_device_all")?;
                tell(&thread, &format!("add_device {job}"))?;
                tell(&job, &format!("count {most}"))?;
                self.settings.iter().try_for_each(|setting| tell(&job, setting))?;
            }
            Ok(1)
        })
    }

    fn send(&self, _: usize, _: u32) -> Result<()> {
        // A command acts on the namespace of the thread that writes it, whichever one the file belongs to.
        if let Some(host) = &self.host {
            host.move_in()?;
        }
        let mut control = File::options().write(true).open(format!("{FOLDER}/pgctrl"))?;
        until_signal(control.write(b"start\n"))?;
        // The write returns early if pktgen's threads are slow to wake.
        nix::unistd::pause();
        Ok(control.write_all(b"stop\n")?)
    }

    fn sent(&self) -> Result<u64> {
        let count = |&cpu: &usize| {
            let report = fs::read_to_string(format!("{FOLDER}/{}", self.job(cpu)))?;
            let number = report.split_whitespace().skip_while(|&word| word != "pkts-sofar:").nth(1);
            Ok(number.context("pktgen reports no count")?.parse::<u64>()?)
        };
        self.within(|| self.cpus.iter().map(count).sum())
    }
}

impl Drop for Pktgen {
    fn drop(&mut self) {
        self.within(|| {
            self.cpus.iter().try_for_each(|cpu| tell(&format!("kpktgend_{cpu}"), "rem_device_all"))
        })
        .ok();
    }
}
