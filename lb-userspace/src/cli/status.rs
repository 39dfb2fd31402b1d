//! `lb status`.

use std::path::Path;

use lb_dataplane::{Links, Pins, Role};
use lb_host::net::{Link, Netlink};
use lb_model::api::{
    BackendState, BackendStatus, InterfaceStatus, NatTableStatus, RepairStatus, SendFailures, ServiceStatus,
    Status, StatusQuery,
};
use lb_model::config::{Pick, Tracking, WhenAllDown};
use lb_model::plan::NatPlan;
use lb_model::problem::{Kind, Problem, count, printable};
use lb_model::readiness::Cause;
use lb_table::SLOTS;

use crate::console::Common;
use crate::console::output::{columns, lines, short};

#[derive(clap::Args)]
pub struct Args {
    /// Show only this service, by name or VIP
    #[arg(long, value_name = "NAME")]
    service: Option<String>,
    /// Also show every node of the fleet, and whether they agree
    #[arg(long)]
    fleet: bool,
}

pub fn run(args: Args, common: &Common) -> Result<(), Problem> {
    let client = common.client()?;
    let mut status = client
        .status(&StatusQuery { service: args.service, backend: None })
        .map_err(|problem| with_data_path(problem, &common.pin_dir))?;
    if args.fleet {
        status.fleet = Some(client.get("fleet", &())?);
    }
    common.output().report(&status, text)
}

/// With no daemon to ask, what matters most is whether packets still flow.
fn with_data_path(problem: Problem, pin_dir: &Path) -> Problem {
    if problem.kind != Kind::NoDaemon {
        return problem;
    }
    let folder = pin_dir.display();
    let state = match forwarding_interfaces(pin_dir) {
        Ok(Some(names)) if names.is_empty() => {
            format!("the data path in {folder} is on no interface of this network namespace")
        }
        Ok(Some(names)) => {
            format!("the data path still forwards on {}, but nothing checks its backends", names.join(", "))
        }
        Ok(None) => format!("nothing is forwarded: there is no data path in {folder}"),
        Err(error) => format!("cannot tell whether a data path in {folder} forwards: {error}"),
    };
    let cause = problem.cause.iter().chain([&state]).cloned().collect::<Vec<_>>().join("\n");
    problem.because(cause)
}

/// None if no balancer has its pins there.
fn forwarding_interfaces(pin_dir: &Path) -> std::io::Result<Option<Vec<String>>> {
    if pin_dir.try_exists()? {
        // Without the right to look inside, the pins would seem to be missing.
        std::fs::read_dir(pin_dir)?;
    }
    if Pins::role_in(pin_dir) != Some(Role::Balancer) {
        return Ok(None);
    }
    let mut names = Vec::new();
    for link in Link::all(&mut Netlink::open()?)? {
        if link.xdp.is_some() && Links::is_pinned(pin_dir, &link)? {
            names.push(link.name);
        }
    }
    Ok(Some(names))
}

fn text(status: &Status) -> String {
    let mut parts =
        vec![lines(status.interfaces.iter().map(interface).chain(super::access::chain(status)), "")];
    if !status.ready {
        parts.push(format!("not ready: {}\n", status.why_unready()));
    }
    if status.drained {
        parts.push("this node is drained; `lb node enable` puts it back\n".into());
    }
    // The two lines above say those, with the remedy.
    let obstacle =
        status.obstacle.as_ref().filter(|it| !matches!(it.cause, Cause::Starting | Cause::Drained));
    parts.extend(obstacle.map(|it| format!("this node is not serving: {}\n", printable(&it.text))));
    parts.extend(status.routes.as_ref().map(|routes| match routes.as_slice() {
        [] => "routes: none is announced\n".into(),
        [only] => format!("routes: {only}\n"),
        [first, rest @ ..] => format!("routes: {first} and {} more\n", rest.len()),
    }));
    parts.extend(status.fleet.as_ref().map(super::fleet::text));
    parts.extend(status.kubernetes.as_ref().map(super::discovery::cluster));
    parts
        .extend(status.store_error.as_ref().map(|error| format!("the state directory is behind: {error}\n")));
    parts.extend(
        status.events_error.as_ref().map(|error| format!("the latest events are not stored: {error}\n")),
    );
    parts.extend(Some(lines(super::peers::lines(status), "")).filter(|text| !text.is_empty()));
    if !status.repairs.is_empty() {
        parts.push(lines(status.repairs.iter().map(repair), ""));
    }
    if status.services.is_empty() && status.kubernetes.is_none() {
        parts.push("no services; add one with `lb service add NAME VIP`\n".into());
    }
    parts.extend(status.services.iter().map(service));
    let table = &status.flow_table;
    let drops: Vec<_> = status
        .drops
        .iter()
        .filter(|(_, count)| **count > 0)
        .map(|(name, count)| format!("{name} {count}"))
        .collect();
    parts.push(format!(
        "flow table: {} of {} entries used, {} packets untracked\ndrops: {}\n",
        table.used,
        table.entries,
        table.untracked,
        if drops.is_empty() { "none".into() } else { drops.join(", ") }
    ));
    parts.extend(Some(lines(super::access::notes(status), "")).filter(|text| !text.is_empty()));
    parts.extend(status.nat_table.as_ref().map(nat_table));
    parts.extend(status.programs.as_ref().map(super::checks::programs));
    if !status.overrides.is_empty() {
        parts.push(format!("overrides (changes made by command):\n{}", lines(&status.overrides, "  ")));
    }
    parts.join("\n")
}

fn interface(interface: &InterfaceStatus) -> String {
    let (name, SendFailures { transmit, redirect, .. }) = (&interface.name, interface.send_failures);
    let failures = if transmit + redirect == 0 {
        String::new()
    } else {
        format!(
            "; the driver failed to send {}, and to redirect {redirect}",
            count(transmit as usize, "frame")
        )
    };
    match interface.xdp_mode.zip(interface.program_id) {
        Some((mode, id)) => format!(
            "interface {name}: {mode} XDP, program {id}{}{}{failures}",
            interface.called_by.map(|first| format!(", behind program {first}")).unwrap_or_default(),
            if interface.up { "" } else { ", link down" }
        ),
        None if interface.up => format!("interface {name}: up, without the XDP program; the log says why"),
        None => format!("interface {name}: missing; lb attaches when it appears"),
    }
}

fn nat_table(nat: &NatTableStatus) -> String {
    let mut text = format!("NAT table: {} of {} records used\n", nat.used, nat.records);
    if nat.shares_ports {
        text += &lines([NatPlan::sharing_warning().error + "; see `lb doctor`"], "  warning: ");
    }
    text
}

fn repair(RepairStatus { what, seconds_ago, count, error, .. }: &RepairStatus) -> String {
    printable(&match error {
        Some(error) => format!("{what}, and lb cannot put it back: {error}"),
        None => format!("{what} {seconds_ago} s ago (repairs of this kind: {count})"),
    })
}

fn service(service: &ServiceStatus) -> String {
    let vips: Vec<_> = service.vips.iter().map(ToString::to_string).collect();
    let checks = super::checks::kinds(&service.checks);
    let mut settings =
        vec![format!("mode {}", service.mode), service.algorithm.clone(), format!("check {checks}")];
    settings.extend(super::picking::settings(service));
    settings.extend(super::access::settings(service));
    settings.extend(service.second_chance.then(|| "second chance".into()));
    settings.extend((service.tracking == Tracking::None).then(|| "tracking none".into()));
    settings
        .extend([format!("on_down {}", service.on_down), format!("when_all_down {}", service.when_all_down)]);
    let heading = format!("service {}: {}\n  {}\n", service.name, vips.join(", "), settings.join(", "));
    let source = super::discovery::source(service);
    let heading = heading + &lines(&source, "  ") + &lines(&service.hidden_ports, "  warning: ");
    if service.backends.is_empty() && !source.is_empty() {
        return format!("{heading}  no backends: none has been found, or a command has removed them\n");
    }
    if service.backends.is_empty() {
        return format!(
            "{heading}  no backends; add one with `lb backend add ADDR --service {}`\n",
            service.name
        );
    }
    let headings =
        ["BACKEND", "STATE", "HEALTH", ">WEIGHT", ">SHARE", ">FLOWS", ">IDLE", ">PACKETS", ">BYTES"];
    let mut notes: Vec<_> = service.backends.iter().filter_map(remark).collect();
    notes.extend(super::checks::notes(service));
    notes.extend(super::picking::notes(service));
    notes.extend(super::drains::notes(service));
    notes.extend(
        service
            .backends
            .iter()
            .filter_map(|it| Some(format!("{}: {}", it.backend(), it.failing_handshakes?))),
    );
    if !service.drops.is_empty() {
        let drops: Vec<_> = service.drops.iter().map(|(reason, count)| format!("{reason} {count}")).collect();
        notes.push(format!("dropped: {}", drops.join(", ")));
    }
    if service.trying_all {
        notes.push("all backends are down, so new flows try them all".into());
    } else if service.backends.iter().all(|backend| backend.slots == 0) {
        let fate = if service.when_all_down == WhenAllDown::Reject { "rejected" } else { "dropped" };
        notes.push(format!("no backend can take new flows, so they are {fate}"));
    }
    notes.extend(service.obstacle.as_ref().map(|it| format!("not serving: {}", printable(&it.text))));
    heading + &columns(&headings, service.backends.iter().map(|it| row(service, it))) + &lines(notes, "  ")
}

fn row(service: &ServiceStatus, backend: &BackendStatus) -> Vec<String> {
    let share = format!("{:.1}%", f64::from(backend.slots) * 100.0 / SLOTS as f64);
    vec![
        backend.label(),
        if backend.state == BackendState::Active { "active" } else { "draining" }.into(),
        backend.health.to_string(),
        backend.weight.to_string(),
        if service.pick == Pick::First { "-".into() } else { share },
        backend.flows.to_string(),
        backend.idle_flows.to_string(),
        short(backend.packets),
        short(backend.bytes),
    ]
}

fn remark(backend: &BackendStatus) -> Option<String> {
    let ramp = || backend.ramp.map(|percent| format!("slow start, at {percent}% of its share"));
    let reason = backend.reason.clone().filter(|reason| reason != "draining");
    Some(format!(
        "{}: {}",
        backend.backend(),
        reason.or_else(|| backend.failure.clone()).or_else(|| backend.warning.clone()).or_else(ramp)?
    ))
}
