//! `lb bench costs`: how the program's time for a packet differs from that of the commonest one.

use anyhow::Result;
use lb_common::bench::MIN_FRAME;
use serde::Serialize;

use super::subject::{Lb, Setup};
use super::traffic::{Protocol, Traffic};
use super::wire::NEAR_MAC;
use super::{Progress, generator, median};
use crate::cli::{Output, columns};
use crate::config::{Mode, Tracking};
use crate::lab::{Family, Interrupt, VIP};

const ROUNDS: usize = 9;

#[derive(Serialize)]
struct Cost {
    case: &'static str,
    nanoseconds: f64,
    /// To the first case.
    ratio: f64,
}

fn cases() -> [(&'static str, Setup); 11] {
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
    };
    let ipv6 =
        Setup { traffic: Traffic { vip: VIP.at(Family::V6, 1000), frame_len: longer, ..traffic }, ..base };
    [
        ("IPv4 TCP, ipip", base),
        ("IPv6", ipv6),
        ("UDP", Setup { traffic: Traffic { protocol: Protocol::Udp, ..traffic }, ..base }),
        ("gue", Setup { mode: Mode::Gue, ..base }),
        ("IPv6, gue", Setup { mode: Mode::Gue, ..ipv6 }),
        ("gue, second chance", Setup { mode: Mode::Gue, second_chance: true, ..base }),
        ("l2", Setup { mode: Mode::L2, ..base }),
        ("fullnat", Setup { mode: Mode::Fullnat, ..base }),
        ("tracking none", Setup { tracking: Tracking::None, ..base }),
        ("1,000 services", Setup { services: 1000, ..base }),
        (
            "1,000 services, flows in all",
            Setup { services: 1000, traffic: Traffic { services: 1000, ..traffic }, ..base },
        ),
    ]
}

pub fn run(output: Output) -> Result<()> {
    let (interrupt, cases, cpus) = (Interrupt::watch()?, cases(), generator::cpus(1)?);
    let progress = Progress::new(cases.len() + ROUNDS);
    let mut labs = Vec::new();
    for (case, setup) in &cases {
        interrupt.check()?;
        progress.step(format!("building the lab for {case}"));
        let wire = setup.wire(&cpus)?;
        labs.push((Lb::start(&wire, setup)?, wire, Vec::new()));
    }
    for _ in 0..ROUNDS {
        progress.step("timing each case".into());
        for (lb, _, samples) in &mut labs {
            interrupt.check()?;
            samples.push(lb.nanoseconds(cpus[0])?);
        }
    }
    drop(progress);
    let times: Vec<_> = labs.into_iter().map(|(.., samples)| median(samples)).collect();
    let cost =
        |(&(case, _), &nanoseconds): (_, &f64)| Cost { case, nanoseconds, ratio: nanoseconds / times[0] };
    let costs: Vec<_> = cases.iter().zip(&times).map(cost).collect();
    let row = |it: &Cost| vec![it.case.into(), format!("{:.1}", it.nanoseconds), format!("{:.2}", it.ratio)];
    Ok(output.report(&serde_json::json!({ "costs": costs }), |_| {
        columns(&["CASE", ">NS/PACKET", ">RATIO"], costs.iter().map(row))
    })?)
}
