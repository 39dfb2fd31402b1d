//! `lb bench sync`.

mod pair;

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use lb_common::bench::MIN_FRAME;
use lb_model::config::{Config, Mode, Tracking};
use serde::Serialize;

use self::pair::Pair;
use super::subject::{DenyList, Lb, Setup};
use super::traffic::{Protocol, Segment, Traffic};
use super::wire::NEAR_MAC;
use super::workload::Workload;
use super::{Progress, generator, median};
use crate::console::Output;
use crate::lab::{Family, Interrupt, VIP};

const ROUNDS: u32 = 9;
/// Enough addresses that no port is used twice, and routed so that the peers share them.
const SHARED_NAT: &str = "announce = 'route'\nnat_sources = '10.0.9.0/28'";
/// New NAT flows come in bursts with this much time between them.
const TICK: Duration = Duration::from_millis(5);

#[derive(clap::Args)]
pub struct Args {
    /// The records in each snapshot
    #[arg(long, value_name = "N", default_value_t = 1_000_000, value_parser = clap::value_parser!(u32).range(1000..=4_000_000))]
    flows: u32,
    /// New NAT flows a second
    #[arg(long, value_name = "N", default_value_t = 100_000, value_parser = clap::value_parser!(u32).range(200..=1_000_000))]
    rate: u32,
    /// How long they come, up to 10m
    #[arg(long, default_value = "5s", value_parser = super::rates::duration)]
    duration: Duration,
}

#[derive(Serialize)]
struct Report {
    steady: Steady,
    snapshots: [Snapshot; 2],
    new_nat_flows: NewFlows,
}

#[derive(Serialize)]
struct Steady {
    /// The program's time for a packet with sync on, over that with it off.
    established_ratio: f64,
    short_flows_ratio: f64,
    /// While those were timed.
    records: u64,
    bytes_per_second: f64,
}

#[derive(Serialize)]
struct Snapshot {
    mode: Mode,
    flows_at_sender: u64,
    /// The flows that the new peer has then.
    flows: u64,
    seconds: f64,
    /// That of `lb status`, which scans the tables once.
    scan_seconds: f64,
}

#[derive(Serialize)]
struct NewFlows {
    per_second: f64,
    flows: u64,
    /// The records that the peer has then.
    records_at_peer: u64,
    /// Of one core, for the thread of flow sync.
    sender_cpu_percent: f64,
    receiver_cpu_percent: f64,
    /// The most that the sender has reported.
    lag_milliseconds: f64,
    overflows: u64,
}

fn setup(mode: Mode, protocol: Protocol, flows: u32, capacity: u32) -> Setup {
    let (vip, frame_len) = (VIP.at(Family::V4, 1000), MIN_FRAME[0] as u16);
    Setup {
        traffic: Traffic { vip, mac: NEAR_MAC, protocol, flows, frame_len, services: 1 },
        mode,
        tracking: Tracking::Flows,
        backends: 30,
        services: 1,
        capacity,
        second_chance: false,
        keys: "idle_timeout = '15m'",
        deny_list: DenyList::None,
    }
}

fn flows_of(lb: &Lb) -> Result<u64> {
    Ok(lb.balancer.status()?.services.iter().flat_map(|it| &it.backends).map(|it| u64::from(it.flows)).sum())
}

fn steady(args: &Args, cpu: usize) -> Result<Steady> {
    let setup = setup(Mode::Ipip, Protocol::Tcp, 1024, args.capacity());
    let (pair, wire) = (Pair::new(setup, "", cpu)?, setup.wire(&[cpu])?);
    let (synced, _peer, alone) = (pair.start(0)?, pair.start(1)?, Lb::start(&wire, &setup)?);
    synced.balancer.await_sync()?;
    synced.establish(&setup.traffic)?;
    let (before, began) = (synced.peer()?, Instant::now());
    let ratio = |workload: Workload| {
        let time = |lb, round| workload.nanoseconds(lb, &setup.traffic, cpu, round);
        let ratios = (0..args.rounds()).map(|round| Ok(time(&synced, round)? / time(&alone, round)?));
        ratios.collect::<Result<_>>().map(median)
    };
    let (established_ratio, short_flows_ratio) =
        (ratio(Workload::Established)?, ratio(Workload::ShortFlows)?);
    let after = synced.peer()?;
    Ok(Steady {
        established_ratio,
        short_flows_ratio,
        records: after.sent_records - before.sent_records,
        bytes_per_second: (after.sent_bytes - before.sent_bytes) as f64 / began.elapsed().as_secs_f64(),
    })
}

fn snapshot(args: &Args, mode: Mode, cpu: usize) -> Result<Snapshot> {
    // No backend answers here, so only UDP's records last in NAT.
    let (setup, keys) = match mode {
        Mode::Fullnat => (setup(mode, Protocol::Udp, args.flows, args.flows.max(100_000)), SHARED_NAT),
        _ => (setup(mode, Protocol::Tcp, args.flows, args.capacity()), "sync_flows = 'all'"),
    };
    let pair = Pair::new(setup, keys, cpu)?;
    let first = pair.start(0)?;
    first.establish(&setup.traffic)?;
    // It returns once this node's own scans have ended.
    first.balancer.lb("node drain --dry-run")?;
    let scan = |_| {
        let began = Instant::now();
        first.balancer.status().map(|_| began.elapsed().as_secs_f64())
    };
    let scan_seconds = median((0..args.rounds()).map(scan).collect::<Result<_>>()?);
    let second = pair.start(1)?;
    let seconds = second.peer()?.snapshot_seconds.context("the new peer got no snapshot")?;
    Ok(Snapshot {
        mode,
        flows_at_sender: flows_of(&first)?,
        flows: flows_of(&second)?,
        seconds,
        scan_seconds,
    })
}

fn new_nat_flows(args: &Args, cpu: usize, interrupt: &Interrupt) -> Result<NewFlows> {
    let (burst, ticks) = (args.rate / 200, args.duration.div_duration_f64(TICK) as u32);
    ensure!(
        u64::from(burst) * u64::from(ticks) <= 16 << 20,
        "that is too many flows; lower --rate or --duration"
    );
    // A record that no backend answers is free after ten seconds.
    let setup = setup(Mode::Fullnat, Protocol::Tcp, 12 * args.rate, (12 * args.rate).max(100_000));
    let pair = Pair::new(setup, SHARED_NAT, cpu)?;
    let nodes = [pair.start(0)?, pair.start(1)?];
    let [sender, receiver] = &nodes;
    sender.balancer.await_sync()?;
    let (spent, began) = ([sender.sync_cpu_time()?, receiver.sync_cpu_time()?], Instant::now());
    let send = || {
        for tick in 0..ticks + 2 {
            // Each flow's packets lie a tick apart, so that each makes a record of its own.
            for (age, segment) in (0..).zip([Segment::Syn, Segment::Ack, Segment::Fin]) {
                if let Some(first) = tick.checked_sub(age).filter(|&it| it < ticks).map(|it| it * burst) {
                    sender.send(&setup.traffic.stream_of(first..first + burst, segment)?)?;
                }
            }
            interrupt.check()?;
            std::thread::sleep((began + TICK * (tick + 1)).saturating_duration_since(Instant::now()));
        }
        anyhow::Ok(began.elapsed())
    };
    let mut lag = 0_f64;
    let elapsed = std::thread::scope(|scope| {
        let sending = scope.spawn(send);
        while !sending.is_finished() {
            std::thread::sleep(Duration::from_millis(250));
            lag = lag.max(sender.peer()?.lag_seconds.context("the peer was lost")?);
        }
        sending.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })?;
    let percent = |node: usize| {
        anyhow::Ok(100.0 * nodes[node].sync_cpu_time()?.saturating_sub(spent[node]).div_duration_f64(elapsed))
    };
    let (sender_cpu_percent, receiver_cpu_percent) = (percent(0)?, percent(1)?);
    sender.balancer.lb("node drain --dry-run")?;
    let own_overflows = sender.balancer.status()?.sync.map_or(0, |sync| sync.overflows);
    Ok(NewFlows {
        per_second: f64::from(burst * ticks) / elapsed.as_secs_f64(),
        flows: (burst * ticks).into(),
        records_at_peer: receiver.balancer.status()?.nat_table.map_or(0, |table| table.used),
        sender_cpu_percent,
        receiver_cpu_percent,
        lag_milliseconds: 1000.0 * lag,
        overflows: own_overflows + sender.peer()?.overflows,
    })
}

impl Args {
    /// In the same proportion as the default `max_flows` to a million flows.
    fn capacity(&self) -> u32 {
        Config::default().capacity.max_flows.min(4 * self.flows).max(self.flows)
    }

    /// A small run is only a trial.
    fn rounds(&self) -> u32 {
        if self.flows < 100_000 { 1 } else { ROUNDS }
    }
}

impl Report {
    fn text(&self) -> String {
        let Steady { established_ratio, short_flows_ratio, records, bytes_per_second } = self.steady;
        let mut lines = vec![format!(
            "steady pool    {records} records and {bytes_per_second:.0} bytes a second sent; a packet costs \
             {established_ratio:.2} times as much as without sync, and {short_flows_ratio:.2} in short flows"
        )];
        lines.extend(self.snapshots.iter().map(|Snapshot { mode, flows_at_sender, flows, seconds, scan_seconds }| {
            format!(
                "snapshot       {flows} of {flows_at_sender} flows in mode {mode} in {:.0} ms, which is {:.1} scans of {:.1} ms",
                1000.0 * seconds,
                seconds / scan_seconds,
                1000.0 * scan_seconds
            )
        }));
        let it = &self.new_nat_flows;
        lines.push(format!(
            "new NAT flows  {:.0} a second take {:.0}% of a core to send and {:.0}% to receive; the peer has {} of {}, \
             with a lag of at most {:.0} ms and {} overflows",
            it.per_second,
            it.sender_cpu_percent,
            it.receiver_cpu_percent,
            it.records_at_peer,
            it.flows,
            it.lag_milliseconds,
            it.overflows
        ));
        lines.join("\n")
    }
}

pub fn run(args: &Args, output: Output) -> Result<()> {
    let (interrupt, cpu, progress) = (Interrupt::watch()?, generator::cpus(1)?[0], Progress::new(4));
    let begin = |what: &str| interrupt.check().map(|()| progress.step(what.into()));
    let steady = begin("a steady pool").and_then(|()| steady(args, cpu))?;
    let of_flows = begin("a snapshot of flows").and_then(|()| snapshot(args, Mode::Ipip, cpu))?;
    let of_nat = begin("a snapshot of NAT records").and_then(|()| snapshot(args, Mode::Fullnat, cpu))?;
    let new_nat_flows = begin("new NAT flows").and_then(|()| new_nat_flows(args, cpu, &interrupt))?;
    drop(progress);
    Ok(output.report(&Report { steady, snapshots: [of_flows, of_nat], new_nat_flows }, Report::text)?)
}
