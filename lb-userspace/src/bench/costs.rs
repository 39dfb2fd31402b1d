//! `lb bench costs`: how the program's time for a packet differs from that of the commonest one.

use std::time::Duration;

use anyhow::{Result, ensure};
use lb_common::bench::MIN_FRAME;
use lb_model::config::{Config, Mode, Tracking};
use lb_model::problem::{Kind, Problem, Quoted};
use serde::Serialize;

use super::subject::{DenyList, Setup};
use super::traffic::{Protocol, Traffic};
use super::trial::{Case, Outcome, Trial};
use super::wire::NEAR_MAC;
use super::workload::{MAX_ROUNDS, Workload};
use super::{Progress, generator};
use crate::console::{Output, columns};
use crate::lab::{Family, Interrupt, VIP};

/// A start or a pool change sends slots the slower way until a sweep, which begins within 2 s. No report shows its end.
const SWEEP_WAIT: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
pub struct Args {
    /// Time only the cases whose names contain this, and the first, to which they are compared; can be repeated
    #[arg(long = "case", value_name = "TEXT")]
    cases: Vec<String>,
    /// How often each case is timed; the median is reported
    #[arg(long, value_name = "N", default_value_t = 9, value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_ROUNDS)))]
    rounds: u32,
}

#[derive(Serialize)]
struct Cost {
    #[serde(flatten)]
    outcome: Outcome,
    /// To the first case.
    ratio: f64,
}

fn cases() -> Vec<Case> {
    let [frame_len, longer] = MIN_FRAME.map(|len| len as u16);
    let traffic = Traffic {
        vip: VIP.at(Family::V4, 1000),
        mac: NEAR_MAC,
        protocol: Protocol::Tcp,
        flows: 1024,
        frame_len,
        services: 1,
    };
    let base = Setup {
        traffic,
        mode: Mode::Ipip,
        tracking: Tracking::Flows,
        backends: 30,
        services: 1,
        capacity: 100_000,
        second_chance: false,
        keys: "",
        deny_list: DenyList::None,
    };
    let ipv6 =
        Setup { traffic: Traffic { vip: VIP.at(Family::V6, 1000), frame_len: longer, ..traffic }, ..base };
    let udp = Setup { traffic: Traffic { protocol: Protocol::Udp, ..traffic }, ..base };
    let steady = [
        ("IPv4 TCP, ipip", base),
        ("IPv6", ipv6),
        ("UDP", udp),
        (
            "UDP, affinity quic",
            Setup { keys: "affinity = 'quic'", traffic: Traffic { frame_len: 100, ..udp.traffic }, ..udp },
        ),
        ("gue", Setup { mode: Mode::Gue, ..base }),
        ("IPv6, gue", Setup { mode: Mode::Gue, ..ipv6 }),
        ("gue, second chance", Setup { mode: Mode::Gue, second_chance: true, ..base }),
        ("l2", Setup { mode: Mode::L2, ..base }),
        ("fullnat", Setup { mode: Mode::Fullnat, ..base }),
        ("mode nat", Setup { mode: Mode::Nat, ..base }),
        ("pick round-robin", Setup { keys: "pick = 'round-robin'", ..base }),
        ("pick by persistence", Setup { keys: "persistence = '10m'", ..base }),
        ("10,000 prefixes denied", Setup { deny_list: DenyList::OfOthers, ..base }),
        ("IPv6, 10,000 prefixes denied", Setup { deny_list: DenyList::OfOthers, ..ipv6 }),
        ("a denied packet", Setup { deny_list: DenyList::WithClients, ..base }),
        ("client_rate", Setup { keys: "client_rate = 100_000", ..base }),
        ("tracking none", Setup { tracking: Tracking::None, ..base }),
        ("1,000 services", Setup { services: 1000, ..base }),
        (
            "1,000 services, flows in all",
            Setup { services: 1000, traffic: Traffic { services: 1000, ..traffic }, ..base },
        ),
    ];
    let large = Setup { capacity: Config::default().capacity.max_flows, ..base };
    let million = Setup { traffic: Traffic { flows: 1 << 20, ..traffic }, ..large };
    let case = |name, setup, workload| Case { name, setup, workload, has_changed_pool: false };
    let changed = |name, workload| Case { name, setup: million, workload, has_changed_pool: true };
    let busy = [
        case("a million flows", million, Workload::Established),
        case("short flows", large, Workload::ShortFlows),
        case("SYN flood", million, Workload::SynFlood),
        changed("changed pool, a million flows", Workload::Established),
        changed("changed pool, SYN flood", Workload::SynFlood),
    ];
    steady.into_iter().map(|(name, setup)| case(name, setup, Workload::Established)).chain(busy).collect()
}

fn select(filters: &[String]) -> Result<Vec<Case>> {
    let mut cases = cases();
    for filter in filters {
        let names: Vec<_> = cases.iter().map(|case| case.name).collect();
        ensure!(
            names.iter().any(|name| name.contains(filter)),
            Problem::new(format!("no case has {} in its name", Quoted(filter)))
                .help(format!("the cases are: {}", names.join("; ")))
                .kind(Kind::Usage)
        );
    }
    if !filters.is_empty() {
        let first = cases[0].name;
        cases.retain(|case| case.name == first || filters.iter().any(|filter| case.name.contains(filter)));
    }
    Ok(cases)
}

pub fn run(args: &Args, output: Output) -> Result<()> {
    let (cases, interrupt, cpu) = (select(&args.cases)?, Interrupt::watch()?, generator::cpus(1)?[0]);
    let progress = Progress::new(cases.len() + 1 + args.rounds as usize);
    let mut trials = Vec::new();
    for case in cases {
        interrupt.check()?;
        progress.step(format!("building the lab for {}", case.name));
        trials.push(Trial::start(case, cpu)?);
    }
    progress.step("waiting for the flow tables to be swept".into());
    interrupt.sleep(SWEEP_WAIT)?;
    for _ in 0..args.rounds {
        progress.step("timing each case".into());
        for trial in &mut trials {
            interrupt.check()?;
            trial.time_round()?;
        }
    }
    drop(progress);
    let outcomes = trials.into_iter().map(Trial::finish).collect::<Result<Vec<_>>>()?;
    let first = outcomes[0].nanoseconds;
    let costs: Vec<_> =
        outcomes.into_iter().map(|outcome| Cost { ratio: outcome.nanoseconds / first, outcome }).collect();
    let row = |Cost { outcome, ratio }: &Cost| {
        vec![outcome.case.into(), format!("{:.1}", outcome.nanoseconds), format!("{ratio:.2}")]
    };
    Ok(output.report(&serde_json::json!({ "costs": costs }), |_| {
        columns(&["CASE", ">NS/PACKET", ">RATIO"], costs.iter().map(row))
    })?)
}
