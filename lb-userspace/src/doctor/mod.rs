//! `lb doctor`. It gathers facts, changing nothing, and judges them apart from that.
//! Of this crate, it uses `client` and `console`.

mod access;
mod backends;
mod daemon;
mod discovery;
mod drains;
mod firewall;
mod interfaces;
mod neighbours;
mod pools;
mod programs;
mod readiness;
mod routing;
mod survey;
mod symptoms;
mod sync;
mod system;
#[cfg(test)]
mod tests;

use std::io;
use std::path::PathBuf;

use lb_daemon::{Capability, Places};
use lb_host::net::{Link, Netlink, Router, Topology};
use lb_host::nic::Nic;
use lb_host::nic::finding::{Finding, Report, Severity};
use lb_model::config::{self, Config, InterfaceName};
use lb_model::hop::VipAddresses;
use lb_model::problem::{Problem, count};
use rustc_hash::FxHashMap;

use self::backends::Pools;
use self::daemon::Daemon;
use self::readiness::Examination;
use crate::console::Common;

#[derive(clap::Args)]
#[command(
    after_help = "With no option it examines what the daemon or the agent has. It changes nothing, and exits \
                        with 1 if it finds a fault."
)]
pub struct Args {
    /// Examine this interface, in place of the daemon's or the file's
    #[arg(long = "iface", value_name = "IF", num_args = 1..)]
    interfaces: Vec<InterfaceName>,
    /// Examine this file's interfaces, and check its backends once
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

pub fn run(args: &Args, common: &Common) -> Result<(), Problem> {
    let file = args.config.as_deref().map(|path| config::read(path)?.with_deny_file()).transpose()?;
    let (file, lookups) = file.map(discovery::resolve).transpose()?.unzip();
    let places = common.places();
    let answer = Daemon::ask(&places.socket);
    let mut report = examine(&args.interfaces, file.as_ref(), &places, &answer)
        .map_err(|error| Problem::new("cannot read this host's network").because(error))?;
    report.findings.extend(lookups.into_iter().flatten());
    // A file is examined in place of what the daemon serves.
    let live = answer.ok().flatten().filter(|_| file.is_none());
    let mut examination = Examination::new(report, live.as_ref().map(|it| &it.status));
    examination.report.findings.sort_by_key(|finding| finding.severity);
    let outcome = match examination.report.count(Severity::Fault) {
        0 => Ok(()),
        faults => Err(Problem::new(format!("found {}", count(faults, "fault")))
            .help("apply the fixes, and run `lb doctor` again")),
    };
    common.output().conclude(&examination, outcome, Examination::to_string)
}

fn examine(
    named: &[InterfaceName],
    file: Option<&Config>,
    places: &Places,
    answer: &Result<Option<Daemon>, Box<Finding>>,
) -> io::Result<Report> {
    let release = system::release();
    let (has_daemon, daemon) = (!matches!(answer, Ok(None)), answer.as_ref().ok().and_then(Option::as_ref));
    let mut report =
        Report { daemon: daemon.is_some(), examined: vec![format!("Linux {release}")], findings: Vec::new() };
    report.examined.extend(daemon.map(|it| format!("daemon {}", it.status.version)));
    report.findings.extend(
        [
            system::kernel(&release),
            system::jit(),
            if has_daemon { None } else { system::privileges() },
            system::bpffs(&places.pin_dir, has_daemon),
            daemon.and_then(Daemon::unready),
            daemon.and_then(Daemon::unsaved),
            daemon.and_then(Daemon::unsaved_events),
            daemon.and_then(Daemon::not_following),
            answer.as_ref().err().map(|finding| Finding::clone(finding)),
        ]
        .into_iter()
        .flatten(),
    );

    report.findings.extend(daemon.iter().flat_map(|it| symptoms::of_daemon(&it.status)));

    report.findings.extend(daemon.into_iter().flat_map(drains::examine));
    report.findings.extend(daemon.iter().flat_map(|it| pools::examine(&it.status)));
    report.findings.extend(daemon.iter().flat_map(|it| access::examine(&it.status, &it.config)));
    report.findings.extend(daemon.into_iter().flat_map(programs::examine));
    report.findings.extend(daemon.iter().flat_map(|it| discovery::examine(&it.status, &it.config)));

    report.findings.extend(daemon.into_iter().flat_map(Daemon::cut_off_nodes));

    let config = file.or(daemon.map(|it| &it.config));
    let served = daemon.filter(|_| file.is_none()).map(|it| &it.status);
    report.findings.extend(config.into_iter().flat_map(|config| sync::examine(config, served)));
    let mut netlink = Netlink::open()?;
    if let Some(config) = config.filter(|it| it.sync.is_some()) {
        report.findings.extend(sync::unheld_source(config, &Topology::read(&mut netlink, &[])?));
    }
    let pinned =
        if has_daemon { Vec::new() } else { interfaces::pinned(&Link::all(&mut netlink)?, &places.pin_dir) };
    let configured = config.map_or(&pinned, |it| &it.interfaces);
    let names = if named.is_empty() { configured } else { named };
    if names.is_empty() {
        let why = if file.is_some() {
            "the file names no interface"
        } else {
            "no daemon answers, and none is named"
        };
        let finding = Finding::unchecked("interface", "interfaces and backends").because(why);
        report.findings.extend(
            (answer.is_ok() || file.is_some()).then(|| finding.help("give --iface IF, or --config FILE")),
        );
        return Ok(report);
    }
    let live = daemon.filter(|_| file.is_none());
    let mut topology = Topology::read(&mut netlink, if live.is_some() { configured } else { names })?;
    if let Some(finding) = live.and_then(|it| elsewhere(it, &topology)) {
        report.findings.push(finding);
        topology = Topology::default();
    } else {
        for name in names {
            match topology.named(name) {
                Ok(link) => {
                    let (nic, status) = (Nic::read(link, &topology.links), daemon.map(|it| &it.status));
                    let driver = if nic.driver.is_empty() { "no driver" } else { &nic.driver };
                    report.examined.push(format!("{name} ({driver})"));
                    report.findings.extend(interfaces::examine(&nic, status, has_daemon, &places.pin_dir));
                }
                Err(problem) => report.findings.push(Finding::of_problem("interface", problem)),
            }
        }
        report.findings.extend(interfaces::examine_together(topology.attached_links(), &places.pin_dir));
        report.findings.extend(live.into_iter().flat_map(interfaces::send_failures));
    }
    match config {
        Some(config) => examine_pools(&mut report, config, live, &topology, &mut netlink)?,
        None => report.findings.push(
            Finding::unchecked("next_hop", "backends")
                .because("no daemon answers")
                .help("give --config FILE"),
        ),
    }
    Ok(report)
}

/// The socket also reaches a daemon in another network namespace, whose interfaces are not these.
fn elsewhere(Daemon { status, pid, .. }: &Daemon, topology: &Topology) -> Option<Finding> {
    let is_attached = status.interfaces.iter().any(|it| it.program_id.is_some());
    (is_attached && !topology.links.iter().any(|link| interfaces::runs_on(Some(status), link))).then(|| {
        let finding = Finding::unchecked("interface", "the daemon's interfaces, routes and neighbour table")
            .because("it runs in another network namespace");
        match pid {
            0 => finding.help("run `lb doctor` there"),
            _ => finding
                .fix(format!("nsenter --net=/proc/{pid}/ns/net {}", lb_host::nic::finding::this_command())),
        }
    })
}

/// `topology` is empty if the daemon's is out of sight.
fn examine_pools(
    report: &mut Report,
    config: &Config,
    live: Option<&Daemon>,
    topology: &Topology,
    netlink: &mut Netlink,
) -> io::Result<()> {
    let (mut routes, vips) = (FxHashMap::default(), VipAddresses::of(&config.services));
    let mut router = Router::new(netlink, topology, &vips);
    let backends = config.services.iter().flat_map(|it| &it.backends);
    for ip in backends.map(|it| it.address.ip).filter(|_| !topology.links.is_empty()) {
        routes.extend(router.route_to(ip)?.map(|route| (ip, route)));
    }
    let pools = Pools { config, topology, routes: &routes, daemon: live };
    report.findings.extend(symptoms::hidden_ports(config, topology));
    report.findings.extend(symptoms::shared_nat_ports(config, topology));
    report.findings.extend(neighbours::examine(netlink, &pools));
    report.findings.extend(routing::examine(topology, config));
    if !topology.links.is_empty() {
        report.findings.extend(firewall::examine(config));
    }
    match live
        .map_or_else(|| survey::by_probing(config, topology), |it| Ok(survey::of_daemon(config, &it.status)))
    {
        Ok(seen) => {
            report.examined.push(count(seen.len(), "backend"));
            report.findings.extend(pools.examine(&seen));
        }
        Err(error) => {
            let finding = Finding::unchecked("next_hop", "the backends' next hops, health, VIPs and MTUs");
            report.findings.push(if Capability::missing(&[Capability::NET_RAW]).is_empty() {
                finding.because(format!("cannot open the sockets for it: {error}"))
            } else {
                finding.because("asking them needs CAP_NET_RAW").fix_with_sudo()
            });
        }
    }
    Ok(())
}
