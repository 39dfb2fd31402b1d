//! `lb bench daemon`.

use std::fs;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use lb_model::api::Receipt;
use lb_model::config::parse_duration;
use nix::sys::signal::Signal;
use nix::time::clock_getcpuclockid;
use nix::unistd::Pid;
use serde::Serialize;

use crate::client::Client;
use crate::console::{note, print};
use crate::lab::{Addresses, Balancer, Interrupt, Server, Site, VIP};

/// One host of the lab answers for each of these networks. The first is on the balancer's link.
const NEAR: Ipv4Addr = Ipv4Addr::new(10, 0, 128, 0);
const FAR: Ipv4Addr = Ipv4Addr::new(10, 7, 128, 0);
const FIRST_PORT: u16 = 1000;
const CHANGES: usize = 41;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Check {
    None,
    Syn,
    Tcp,
}

#[derive(clap::Args)]
pub struct Args {
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = clap::value_parser!(u16).range(1..=1024))]
    services: u16,
    /// In each service; all differ
    #[arg(long, value_name = "N", default_value_t = 30, value_parser = clap::value_parser!(u16).range(2..=4096))]
    backends: u16,
    /// How every backend is checked, once a second
    #[arg(long, default_value = "none")]
    check: Check,
    /// How long CPU use is measured; the flow table is swept every 30 s
    #[arg(long, default_value = "30s", value_parser = parse_duration)]
    duration: Duration,
}

#[derive(Serialize)]
struct Report {
    start_seconds: f64,
    restart_seconds: f64,
    /// The median, from request to answer.
    change_milliseconds: f64,
    cpu_percent: f64,
    /// Resident, without the maps.
    memory_mebibytes: f64,
}

impl Args {
    /// The kernel's neighbour table is too small for connections to that many hosts on one link.
    fn backend(&self, service: u16, index: u16) -> Ipv4Addr {
        let network = if self.check == Check::Tcp { FAR } else { NEAR };
        Ipv4Addr::from_bits(
            network.to_bits() + 1 + u32::from(service) * u32::from(self.backends) + u32::from(index),
        )
    }

    fn config(&self) -> String {
        let service = |service| {
            let (vip, backends) = (SocketAddr::from((VIP.0, FIRST_PORT + service)), 0..self.backends);
            let backends: Vec<_> = backends.map(|index| self.backend(service, index).to_string()).collect();
            let keys = match self.check {
                Check::None => format!("vip = '{vip}'\ncheck = 'none'"),
                Check::Syn => format!("vip = '{vip}'"),
                Check::Tcp => format!(
                    "vip = '{vip}/udp'\nmode = 'ipip'\ncheck = {{ kind = 'tcp', port = {} }}",
                    vip.port()
                ),
            };
            format!("[[service]]\nname = 's{service}'\n{keys}\nbackends = {backends:?}\n")
        };
        format!("interfaces = ['eth0']\n{}", (0..self.services).map(service).collect::<String>())
    }
}

pub fn run(args: &Args, is_json: bool) -> Result<()> {
    let total = usize::from(args.services) * usize::from(args.backends);
    ensure!(total < 32_767, "{total} backends do not fit the lab; lower --services or --backends");
    let (interrupt, site) = (Interrupt::watch()?, Site::new(1, 1)?);
    let (host, balancer) = (&site.backends[0], Balancer::new(&site.balancers[0], &std::env::current_exe()?)?);
    host.sysctl("ipv4/conf/all/arp_ignore", "0")?;
    [NEAR, FAR].into_iter().try_for_each(|network| host.answer_for(IpNet::new(network.into(), 17)?))?;
    balancer.host.set_route(IpNet::new(FAR.into(), 17)?, &[Addresses::backend(0).0.into()])?;
    balancer.host.add_address("eth0", IpAddr::from(VIP.0))?;
    let ports: Vec<_> = (0..args.services)
        .map(|service| SocketAddr::from((Ipv4Addr::UNSPECIFIED, FIRST_PORT + service)))
        .collect();
    let _server = Server::start(host, 0, &ports)?;
    fs::write(balancer.file("lb.toml"), args.config())?;

    note(format_args!("starting with {} services of {} backends", args.services, args.backends));
    let timed_start = || {
        let began = Instant::now();
        balancer.run("--config lb.toml").map(|daemon| (daemon, began.elapsed().as_secs_f64()))
    };
    let (first, start_seconds) = timed_start()?;
    first.stop(Signal::SIGUSR2)?;
    let (daemon, restart_seconds) = timed_start()?;
    let change_milliseconds =
        median_change(args, &Client::new(balancer.file("lb.sock"))?)?.as_secs_f64() * 1000.0;

    note(format_args!("watching it for {}", humantime::format_duration(args.duration)));
    let clock = clock_getcpuclockid(Pid::from_raw(daemon.child.id() as i32))?;
    let (began, spent) = (Instant::now(), clock.now()?);
    interrupt.sleep(args.duration)?;
    let cpu_percent = 100.0 * Duration::from(clock.now()? - spent).div_duration_f64(began.elapsed());
    let memory_mebibytes = resident_kibibytes(daemon.child.id())? / 1024.0;
    let serving = balancer
        .status()?
        .services
        .iter()
        .flat_map(|service| &service.backends)
        .filter(|it| it.slots > 0)
        .count();
    ensure!(serving == total, "only {serving} of {total} backends were in use, so the figures would mislead");

    let report =
        Report { start_seconds, restart_seconds, change_milliseconds, cpu_percent, memory_mebibytes };
    Ok(print(if is_json {
        serde_json::to_string(&report)?
    } else {
        format!(
            "start-up        {start_seconds:.2} s\nrestart         {restart_seconds:.2} s\nbackend change  {change_milliseconds:.1} ms\n\
             CPU             {cpu_percent:.2}% of a core\nmemory          {memory_mebibytes:.0} MiB beyond the maps"
        )
    })?)
}

fn median_change(args: &Args, client: &Client) -> Result<Duration> {
    let change = |round| {
        let request = serde_json::json!({ "address": args.backend(0, 0), "weight": 2 + round % 2 });
        let began = Instant::now();
        client.post::<Receipt>("backend/weight", &request).map(|_| began.elapsed())
    };
    let mut times = (0..CHANGES).map(change).collect::<Result<Vec<_>, _>>()?;
    times.sort_unstable();
    Ok(times[CHANGES / 2])
}

/// Of every mapping that is not a BPF map.
fn resident_kibibytes(process: u32) -> Result<f64> {
    let (mut total, mut is_map) = (0.0, false);
    for line in fs::read_to_string(format!("/proc/{process}/smaps"))?.lines() {
        let mut words = line.split_whitespace();
        match words.next() {
            Some("Rss:") if !is_map => total += words.next().context("smaps has no size")?.parse::<f64>()?,
            Some(first) if !first.ends_with(':') => is_map = line.ends_with("bpf-map"),
            _ => {}
        }
    }
    Ok(total)
}
