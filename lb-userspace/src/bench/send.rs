//! `lb bench send`: the generator's side of a test with two machines.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Result, ensure};
use lb_common::flow::Protocol as VipProtocol;
use lb_host::net::{Netlink, Topology};
use lb_model::config::{InterfaceName, Vip};
use lb_model::hop::Mac;
use lb_model::problem::{Kind, Problem};
use serde::Serialize;

use super::generator::{self, burst};
use super::pktgen::Pktgen;
use super::traffic::{self, MAX_FLOWS, Protocol, Traffic, family_of};
use super::{Progress, rates};
use crate::console::{Output, short};
use crate::lab::Interrupt;

/// pktgen is set up again after each, which takes a moment.
const STRETCH: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub struct Args {
    /// The interface to send from
    #[arg(long = "iface", value_name = "IF")]
    interface: InterfaceName,
    /// A UDP VIP of the balancer, such as 203.0.113.10:9/udp
    #[arg(long)]
    vip: Vip,
    /// The MAC address of the balancer's interface
    #[arg(long, value_name = "MAC", value_parser = mac)]
    dst_mac: Mac,
    /// How long to send, up to 10m
    #[arg(long, default_value = "10s", value_parser = rates::duration)]
    duration: Duration,
    /// Sources, from the address ranges that are set aside for benchmarks
    #[arg(long, value_name = "N", default_value_t = 1024, value_parser = clap::value_parser!(u32).range(1..=MAX_FLOWS))]
    flows: u32,
    /// In bytes, without the frame check sequence [default: 64, or 80 in IPv6]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(..=9014))]
    frame_size: Option<u16>,
    /// CPUs that send, each to its own queue
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..))]
    cores: u16,
    /// Packets a second, in all [default: as many as it can]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..=1_000_000_000))]
    rate: Option<u64>,
}

fn mac(text: &str) -> Result<Mac, Problem> {
    let bytes = hex::decode(text.trim().replace([':', '-'], "")).ok();
    bytes.as_deref().and_then(Mac::unicast).ok_or_else(|| {
        Problem::new("this is not the MAC address of one interface")
            .help("`ip link` on the balancer shows it")
    })
}

#[derive(Serialize)]
struct Report {
    generator: &'static str,
    sent: u64,
    offered_per_second: f64,
}

pub fn run(args: &Args, output: Output) -> Result<()> {
    let port = args
        .vip
        .ports
        .single()
        .filter(|_| args.vip.protocol == VipProtocol::Udp && args.vip.prefix().is_single())
        .ok_or_else(|| {
            let problem = Problem::new(format!(
                "pktgen sends UDP to one address and port, and cannot send to {}",
                args.vip
            ));
            problem.help("give a VIP such as 203.0.113.10:9/udp").kind(Kind::Usage)
        })?;
    let vip = SocketAddr::new(args.vip.address(), port);
    let frame_len = traffic::frame_len(args.frame_size, family_of(vip))?;
    let traffic = Traffic {
        vip,
        mac: args.dst_mac,
        protocol: Protocol::Udp,
        flows: args.flows,
        frame_len,
        services: 1,
    };
    let (topology, name) = (Topology::read(&mut Netlink::open()?, &[])?, &args.interface);
    let link = topology.named(name)?;
    ensure!(
        link.is_running,
        Problem::new(format!("{name} is down"))
            .help(format!("run `ip link set {name} up`, and check its cable"))
    );
    let too_long = Problem::new(format!("frames of {frame_len} bytes do not fit {name}"))
        .help("lower --frame-size, or raise the MTU");
    ensure!(u32::from(frame_len) <= link.mtu + 14, too_long);
    Pktgen::obstacle(&traffic).map_or(Ok(()), Err)?;

    let (interrupt, cpus) = (Interrupt::watch()?, generator::cpus(args.cores)?);
    let pktgen = Pktgen::new(None, name.as_str(), &traffic, &cpus, args.rate)?;
    let stretches = args.duration.div_duration_f64(STRETCH).ceil() as u32;
    let progress = Progress::new(stretches as usize);
    let mut report = Report { generator: "pktgen", sent: 0, offered_per_second: 0.0 };
    for _ in 0..stretches {
        progress.step(format!("sending to {} by {name}", args.vip));
        let burst = burst(&pktgen, args.duration / stretches, &interrupt)?;
        report.sent += burst.sent;
        report.offered_per_second += burst.per_second / f64::from(stretches);
    }
    drop(progress);
    Ok(output.report(&report, |it| {
        let rate = short(it.offered_per_second as u64);
        format!("pktgen sent {} packets, {rate} a second; `lb status` on the balancer shows how many it forwarded", it.sent)
    })?)
}
