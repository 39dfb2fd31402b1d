//! What is measured, each in a lab of its own.

use std::fs;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use lb_common::bench::Stream;
use lb_dataplane::bench::{self, FrameWriter};
use lb_dataplane::sys;
use lb_model::config::{Config, Mode, Prefix, Tracking};
use lb_model::problem::Problem;
use nix::time::ClockId;

use super::generator::pin_to;
use super::traffic::{FIRST_CLIENT, Protocol, Traffic, family_of};
use super::wire::{self, NEAR_END, Wire};
use crate::lab::{Balancer, Family, Offload, Process};

/// A timed run ends after this many packets, or after the first batch that ends later than this.
const PACKETS: u32 = 1 << 20;
const TIME_LIMIT: Duration = Duration::from_secs(1);
const BATCH: u32 = 1 << 15;

#[derive(Clone, Copy)]
pub struct Setup {
    pub traffic: Traffic,
    pub mode: Mode,
    pub tracking: Tracking,
    pub backends: u16,
    /// The traffic may use fewer.
    pub services: u16,
    /// The least `max_flows`.
    pub capacity: u32,
    /// With an earlier owner for nearly every slot.
    pub second_chance: bool,
    /// More keys of each service.
    pub keys: &'static str,
    pub deny_list: DenyList,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum DenyList {
    None,
    /// `DENIED_PREFIXES` at random, of which none has a client.
    OfOthers,
    /// Those, and the clients' network.
    WithClients,
}

const DENIED_PREFIXES: usize = 10_000;

impl DenyList {
    /// The top-level key.
    fn key(self, family: Family) -> String {
        let is_ipv4 = family == Family::V4;
        let clients = Prefix::around(FIRST_CLIENT.of(family), if is_ipv4 { 16 } else { 112 });
        let mut rng = fastrand::Rng::with_seed(1);
        let random = std::iter::repeat_with(|| match family {
            Family::V4 => Prefix::around(Ipv4Addr::from_bits(rng.u32(..)).into(), rng.u8(20..=32)),
            Family::V6 => {
                Prefix::around(Ipv6Addr::from_bits(1 << 125 | rng.u128(..) >> 3).into(), rng.u8(29..=64))
            }
        });
        let others = random.filter(|it| !it.overlaps(clients)).take(DENIED_PREFIXES);
        let prefixes: Vec<_> = match self {
            Self::None => return String::new(),
            Self::OfOthers => others.map(|it| it.to_string()).collect(),
            Self::WithClients => others.chain([clients]).map(|it| it.to_string()).collect(),
        };
        format!("deny = {prefixes:?}\n")
    }
}

impl Setup {
    pub fn wire(&self, cpus: &[usize]) -> Result<Wire> {
        Wire::new(family_of(self.traffic.vip), self.backends, cpus.last().copied().unwrap_or(0))
    }

    pub fn nat_flows(&self) -> u32 {
        self.traffic.flows.max(self.capacity.min(Config::default().capacity.max_nat_flows))
    }

    fn backends(&self) -> impl Iterator<Item = String> {
        (0..self.backends).map(|number| wire::backend(family_of(self.traffic.vip), number).to_string())
    }

    fn protocol(&self) -> &'static str {
        if self.traffic.protocol == Protocol::Udp { "udp" } else { "tcp" }
    }

    fn config(&self) -> String {
        let (Self { mode, tracking, keys, .. }, backends) = (self, self.backends().collect::<Vec<_>>());
        let service = |number| {
            let vip = std::net::SocketAddr::new(self.traffic.vip.ip(), self.traffic.vip.port() + number);
            format!(
                "[[service]]\nname = 's{number}'\nvip = '{vip}/{}'\nmode = '{mode}'\ntracking = '{tracking}'\n\
                 second_chance = {}\n{keys}\ncheck = 'none'\nbackends = {backends:?}\n",
                self.protocol(),
                self.second_chance
            )
        };
        let flows = self.traffic.flows.max(self.capacity);
        let nat_flows = self.nat_flows();
        format!(
            "interfaces = ['{NEAR_END}']\nmax_flows = {flows}\nmax_nat_flows = {nat_flows}\nmax_services = {}\n{}{}",
            self.services,
            self.deny_list.key(family_of(self.traffic.vip)),
            (0..self.services).map(service).collect::<String>()
        )
    }
}

/// The real daemon, with its program attached.
pub struct Lb {
    pub daemon: Process,
    pub balancer: Balancer,
    writer: FrameWriter,
    floor: FrameWriter,
    _floor_program: OwnedFd,
    /// What the program should do with each packet.
    verdict: u32,
}

impl Lb {
    /// Returns once every flow is established.
    pub fn start(wire: &Wire, setup: &Setup) -> Result<Self> {
        let lb = Self::start_idle(wire, setup, "")?;
        lb.establish(&setup.traffic)?;
        Ok(lb)
    }

    /// With no flows. `top_keys` come first in its config.
    pub fn start_idle(wire: &Wire, setup: &Setup, top_keys: &str) -> Result<Self> {
        let balancer = Balancer::new(&wire.near, &std::env::current_exe()?)?;
        fs::write(balancer.file("lb.toml"), format!("{top_keys}{}", setup.config()))?;
        let daemon = balancer.run("--config lb.toml --xdp native")?;
        if setup.second_chance {
            fs::write(balancer.file("lb.toml"), format!("hash_key = 'another'\n{}", setup.config()))?;
            balancer.lb("reload")?;
        }
        let id = balancer
            .status()?
            .interfaces
            .first()
            .and_then(|it| it.program_id)
            .context("lb is not attached")?;
        let (program, floor_program) = (sys::program_by_id(id)?, bench::floor()?);
        let going = setup.traffic.stream(0, 1, false)?;
        let writer = FrameWriter::load(&going, Some(program.as_fd()))?;
        let floor = FrameWriter::load(&going, Some(floor_program.as_fd()))?;
        let verdict = if setup.deny_list == DenyList::WithClients { sys::XDP_DROP } else { sys::XDP_TX };
        Ok(Self { daemon, verdict, balancer, writer, floor, _floor_program: floor_program })
    }

    /// Sends one packet of each of the stream's flows. It takes the place of the established flows' stream.
    pub fn send(&self, stream: &Stream) -> Result<()> {
        self.writer.restart(stream)?;
        // A run of several packets first waits for a grace period, which would bound the rate of small bursts.
        (0..stream.flows).try_for_each(|_| self.writer.run(1, None).map(drop).map_err(Into::into))
    }

    /// Sends each flow's first three packets.
    pub fn establish(&self, traffic: &Traffic) -> Result<()> {
        for (is_opening, packets) in [(true, 1), (false, 2)] {
            self.writer.restart(&traffic.stream(0, 1, is_opening)?)?;
            self.writer.run(packets * traffic.flows, None)?;
        }
        Ok(())
    }

    /// The program's time for one packet, beyond that of a program that only sends the packet back.
    pub fn nanoseconds(&self, cpu: usize) -> Result<f64> {
        self.beyond_floor(cpu, || time_run(&self.writer, self.verdict))
    }

    /// The same, for one packet of each flow of each stream. They take the place of the established flows' stream.
    pub fn nanoseconds_of(&self, cpu: usize, streams: &[Stream]) -> Result<f64> {
        self.beyond_floor(cpu, || {
            let (mut packets, mut spent) = (0, Duration::ZERO);
            for stream in streams {
                self.writer.restart(stream)?;
                spent += time_batch(&self.writer, stream.flows, self.verdict)?;
                packets += stream.flows;
            }
            Ok(spent.as_nanos() as f64 / f64::from(packets))
        })
    }

    fn beyond_floor(&self, cpu: usize, time: impl FnOnce() -> Result<f64> + Send) -> Result<f64> {
        self.balancer
            .host
            .enter(|| pin_to(cpu).and_then(|()| Ok(time()? - time_run(&self.floor, sys::XDP_TX)?)))
    }
}

/// Nanoseconds a packet.
fn time_run(writer: &FrameWriter, expected: u32) -> Result<f64> {
    let (mut packets, mut spent) = (0, Duration::ZERO);
    while packets < PACKETS && spent < TIME_LIMIT {
        spent += time_batch(writer, BATCH, expected)?;
        packets += BATCH;
    }
    Ok(spent.as_nanos() as f64 / f64::from(packets))
}

fn time_batch(writer: &FrameWriter, packets: u32, expected: u32) -> Result<Duration> {
    let began = ClockId::CLOCK_THREAD_CPUTIME_ID.now()?;
    let verdict = writer.run(packets, None)?;
    let spent = ClockId::CLOCK_THREAD_CPUTIME_ID.now()? - began;
    ensure!(
        verdict == expected,
        Problem::new("the program dropped packets, so its cost would mislead")
            .help("lower --flows, or in mode fullnat raise --backends")
    );
    Ok(spent.into())
}

/// Plain `XDP_TX`, for as long as the link is held.
pub fn start_floor(wire: &Wire) -> Result<OwnedFd> {
    wire::attach(&wire.near, NEAR_END, bench::floor()?.as_fd())
}

/// The kernel's own way: DNAT by a hash, with connection tracking, and then routing.
pub fn start_nftables(wire: &Wire, setup: &Setup) -> Result<()> {
    let (vip, protocol) = (setup.traffic.vip.ip(), setup.protocol());
    let family = if vip.is_ipv4() { "ip" } else { "ip6" };
    let choices: Vec<_> = setup.backends().enumerate().map(|(index, it)| format!("{index} : {it}")).collect();
    let rules = tempfile::NamedTempFile::new()?;
    let text = format!(
        "table {family} bench {{\nchain balance {{\ntype nat hook prerouting priority -100\n\
         {family} daddr {vip} dnat to jhash {family} saddr . {protocol} sport mod {} map {{ {} }}\n}}\n}}\n",
        setup.backends,
        choices.join(", ")
    );
    fs::write(&rules, text)?;
    let output = wire.near.command("nft").arg("-f").arg(rules.path()).output();
    let failure = || {
        Problem::new("cannot set up the nftables baseline").help("install nftables, or leave out --baseline")
    };
    let output = output.map_err(|error| failure().because(error))?;
    ensure!(output.status.success(), failure().because(String::from_utf8_lossy(&output.stderr).trim_end()));
    // Without a program, veth takes XDP frames only if it has GRO on.
    wire.near.set_offload(NEAR_END, Offload::Gro, true)?;
    wire.near.set_forwarding(true)
}
