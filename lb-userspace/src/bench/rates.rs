//! `lb bench`: packet rates through the attached program.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use lb_common::backend::MAX_BACKENDS;
use lb_common::entry::Entry;
use lb_common::nat::{IndexEntry, Record};
use lb_model::api::{NatTableStatus, Receipt};
use lb_model::config::{Config, Mode, Tracking, parse_duration};
use lb_model::problem::{Kind, Problem};

use super::generator::{self, Generator, burst};
use super::live::LiveFrames;
use super::looping::Looping;
use super::pktgen::Pktgen;
use super::report::{Rates, Report};
use super::subject::{self, Lb, Setup};
use super::traffic::{self, MAX_FLOWS, MAX_FRAME, Protocol, Traffic, family_of};
use super::wire::{self, FAR_END, NEAR_MAC, Wire};
use super::{Progress, median};
use crate::client::{Client as Api, Client};
use crate::console::{Output, words};
use crate::lab::{Family, Interrupt, VIP, wait_for};

/// The subjects take turns of at most this, so that a noisy moment hits them alike.
const TURN: Duration = Duration::from_secs(1);
const WARM_UP: Duration = Duration::from_millis(200);
/// After this long with no arrival, no packet is on its way, even on a busy CPU.
const QUIET: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Source {
    /// The first of these that can send the traffic here
    Auto,
    Pktgen,
    XdpLiveFrames,
    XdpLoop,
}

#[derive(clap::Args)]
#[group(id = "rates")]
pub struct Args {
    /// How packets get to the backends
    #[arg(long, default_value = "l2", value_parser = words::<Mode>())]
    mode: Mode,
    /// Of the VIP and the backends
    #[arg(long, default_value = "ipv4", value_parser = ["ipv4", "ipv6", "4", "6"], ignore_case = true)]
    family: String,
    /// pktgen sends only UDP
    #[arg(long, default_value = "udp", ignore_case = true)]
    protocol: Protocol,
    /// Distinct 5-tuples
    #[arg(long, value_name = "N", default_value_t = 1024, value_parser = clap::value_parser!(u32).range(1..=MAX_FLOWS))]
    flows: u32,
    /// In bytes, without the frame check sequence [default: 64, or 80 in IPv6]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(..=MAX_FRAME))]
    frame_size: Option<u16>,
    /// In each service
    #[arg(long, value_name = "N", default_value_t = 30, value_parser = clap::value_parser!(u16).range(1..=4096))]
    backends: u16,
    /// The flows are spread over them all
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=1024))]
    services: u16,
    /// Whether flows are tracked
    #[arg(long, default_value = "flows", value_parser = words::<Tracking>())]
    tracking: Tracking,
    /// How long each subject gets traffic, up to 10m
    #[arg(long, default_value = "5s", value_parser = duration)]
    duration: Duration,
    /// CPUs that send and forward; with more than one, one is measured too
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..))]
    cores: u16,
    /// Reweight a backend this many times a second during the run
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = clap::value_parser!(u32).range(..=100))]
    pool_changes: u32,
    /// Also measure plain XDP forwarding, and nftables DNAT with connection tracking, on one core
    #[arg(long)]
    baseline: bool,
    /// What makes the packets
    #[arg(long, default_value = "auto")]
    generator: Source,
}

pub fn duration(text: &str) -> Result<Duration, Problem> {
    let duration = Some(parse_duration(text)?)
        .filter(|it| (Duration::from_millis(100)..=Duration::from_mins(10)).contains(it));
    duration.ok_or_else(|| Problem::new("the duration is out of range").help("use 100ms to 10m"))
}

impl Args {
    fn setup(&self) -> Result<Setup> {
        let family = if self.family.ends_with('4') { Family::V4 } else { Family::V6 };
        let Self { protocol, flows, services, mode, tracking, backends, .. } = *self;
        let frame_len = traffic::frame_len(self.frame_size, family)?;
        let usage = |error: &str, help: &str| Problem::new(error).help(help).kind(Kind::Usage);
        ensure!(
            usize::from(services) * usize::from(backends) <= MAX_BACKENDS,
            usage("there would be more than 32,768 backends in all", "lower --services or --backends")
        );
        ensure!(
            !matches!(mode, Mode::Fullnat | Mode::Nat) || tracking == Tracking::Flows,
            usage("mode fullnat must track flows", "leave out --tracking")
        );
        let traffic =
            Traffic { vip: VIP.at(family, 1000), mac: NEAR_MAC, protocol, flows, frame_len, services };
        Ok(Setup {
            traffic,
            mode,
            tracking,
            backends,
            services,
            capacity: Config::default().capacity.max_flows,
            second_chance: false,
            keys: "",
            deny_list: super::subject::DenyList::None,
        })
    }

    fn source(&self, wire: &Wire, traffic: &Traffic) -> Result<Source> {
        Ok(match self.generator {
            Source::Auto if Pktgen::obstacle(traffic).is_none() => Source::Pktgen,
            Source::Auto | Source::XdpLiveFrames if LiveFrames::are_allowed(wire, traffic)? => {
                Source::XdpLiveFrames
            }
            Source::Auto | Source::XdpLoop => Source::XdpLoop,
            Source::Pktgen => Pktgen::obstacle(traffic).map_or(Ok(Source::Pktgen), Err)?,
            Source::XdpLiveFrames => {
                return Err(Problem::new("this kernel refuses XDP live frames")
                    .help("leave out --generator")
                    .into());
            }
        })
    }
}

/// A subject on some number of cores, and what it has done so far.
struct Contender<'a> {
    name: &'static str,
    wire: &'a Wire,
    cpus: &'a [usize],
    offered: u64,
    arrivals: Vec<u64>,
    per_second: Vec<f64>,
}

impl Contender<'_> {
    fn take_turn(
        &mut self,
        generator: &dyn Generator,
        length: Duration,
        interrupt: &Interrupt,
    ) -> Result<()> {
        let arrivals = || self.wire.sink.arrivals(self.arrivals.len() as u16);
        let (before, per_second) = (arrivals()?, burst(generator, length, interrupt)?.per_second);
        let (mut last, mut changed) = (Vec::new(), Instant::now());
        let after = wait_for("the last packets", Duration::from_secs(10), || {
            let now = arrivals()?;
            if now != last {
                (last, changed) = (now.clone(), Instant::now());
            }
            Ok(if changed.elapsed() >= QUIET { Some(now) } else { None })
        })?;
        self.arrivals
            .iter_mut()
            .zip(before.iter().zip(after))
            .for_each(|(sum, (before, after))| *sum += after - before);
        // Only now, since a CPU may have been about to send one more when the burst ended.
        self.offered += generator.sent()?;
        self.per_second.push(per_second);
        Ok(())
    }

    fn rates(&self) -> Rates {
        let (offered_per_second, delivered) = (median(self.per_second.clone()), self.arrivals.iter().sum());
        let delivered_per_second =
            offered_per_second * (delivered as f64 / self.offered.max(1) as f64).min(1.0);
        Rates {
            subject: self.name,
            cores: self.cpus.len(),
            offered: self.offered,
            delivered,
            offered_per_second,
            delivered_per_second,
            lost_per_second: offered_per_second - delivered_per_second,
        }
    }
}

/// Returns how many changes were made during `work`.
fn changing_the_pool(lb: &Lb, setup: &Setup, rate: u32, work: impl FnOnce() -> Result<()>) -> Result<u32> {
    let (stop, stopped) = mpsc::channel::<()>();
    let change = move || {
        let (api, mut changes) = (Api::new(lb.balancer.file("lb.sock"))?, 0);
        while rate > 0
            && stopped.recv_timeout(Duration::from_secs(1) / rate) == Err(RecvTimeoutError::Timeout)
        {
            let address = wire::backend(family_of(setup.traffic.vip), fastrand::u16(..setup.backends));
            let request =
                serde_json::json!({ "address": address, "service": "s0", "weight": fastrand::u16(1..=100) });
            api.post::<Receipt>("backend/weight", &request)?;
            changes += 1;
        }
        Ok(changes)
    };
    std::thread::scope(|scope| {
        let (changer, outcome) = (scope.spawn(change), work());
        drop(stop);
        outcome.and(changer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    })
}

pub fn run(args: &Args, output: Output) -> Result<()> {
    let (setup, cpus, interrupt) = (args.setup()?, generator::cpus(args.cores)?, Interrupt::watch()?);
    let traffic = &setup.traffic;
    let turns = args.duration.div_duration_f64(TURN).ceil() as u32;
    let progress = Progress::new(1 + turns as usize);
    progress.step("building the lab".into());
    let wires =
        (0..if args.baseline { 3 } else { 1 }).map(|_| setup.wire(&cpus)).collect::<Result<Vec<_>>>()?;
    let mut entries = vec![("lb", &wires[0], &cpus[..])];
    entries.extend((cpus.len() > 1).then_some(("lb", &wires[0], &cpus[..1])));
    let _floor = wires.get(1).map(subject::start_floor).transpose()?;
    wires.get(2).map(|wire| subject::start_nftables(wire, &setup)).transpose()?;
    // On one core, since veth does not keep the packets that the kernel routes on their own.
    entries.extend(
        ["xdp_tx", "nftables"].into_iter().zip(&wires[1..]).map(|(name, wire)| (name, wire, &cpus[..1])),
    );
    let lb = Lb::start(&wires[0], &setup)?;
    let source = args.source(&wires[0], traffic)?;
    let contender = |(name, wire, cpus)| Contender {
        name,
        wire,
        cpus,
        offered: 0,
        arrivals: vec![0; setup.backends.into()],
        per_second: Vec::new(),
    };
    let mut contenders: Vec<_> = entries.into_iter().map(contender).collect();

    let (mut generator_name, mut pool_changes, mut costs) = ("", 0, Vec::new());
    for turn in 1..=turns {
        progress.step(format!("sending, turn {turn} of {turns}"));
        for it in &mut contenders {
            let generator: Box<dyn Generator> = match source {
                Source::Pktgen => Box::new(Pktgen::new(Some(&it.wire.far), FAR_END, traffic, it.cpus, None)?),
                Source::XdpLiveFrames => Box::new(LiveFrames::new(it.wire, traffic, it.cpus)?),
                Source::XdpLoop | Source::Auto => Box::new(Looping::new(it.wire, traffic, it.cpus)?),
            };
            generator_name = generator.name();
            if turn == 1 {
                contender((it.name, it.wire, it.cpus)).take_turn(&*generator, WARM_UP, &interrupt)?;
            }
            let rate = if it.name == "lb" { args.pool_changes } else { 0 };
            pool_changes += changing_the_pool(&lb, &setup, rate, || {
                it.take_turn(&*generator, args.duration / turns, &interrupt)
            })?;
        }
        if turn <= 5 {
            costs.push(lb.nanoseconds(cpus[0])?);
        }
    }
    drop(progress);
    let mut status = lb.balancer.status()?;
    status.drops.retain(|_, count| *count > 0);
    let table_bytes = status.flow_table.entries as usize * (size_of::<Entry>() + size_of::<Client>());
    let nat_bytes = |nat: &NatTableStatus| {
        let each = size_of::<Record>() + 2 * size_of::<IndexEntry>();
        (nat.records as usize * each) as f64 / f64::from(setup.nat_flows())
    };
    let report = Report {
        generator: generator_name,
        mode: args.mode,
        family: if traffic.vip.is_ipv4() { "ipv4" } else { "ipv6" },
        protocol: traffic.protocol,
        flows: traffic.flows,
        frame_size: traffic.frame_len,
        rates: contenders.iter().map(Contender::rates).collect(),
        nanoseconds_per_packet: median(costs),
        spread: contenders.swap_remove(0).arrivals,
        pool_changes,
        drops: status.drops,
        bytes_per_flow: (status.nat_table.as_ref())
            .map_or(table_bytes as f64 / f64::from(status.flow_table.max_flows), nat_bytes),
    };
    Ok(output.report(&report, Report::text)?)
}
