//! Reads the rules that `ipvsadm-save` prints and `ipvsadm-restore` takes, and applies them in order.
//! Uses `ipvs`, `notes` and `source`.

mod endpoint;
mod rule;

use std::mem;
use std::net::IpAddr;
use std::num::{NonZeroU16, NonZeroU32};
use std::path::Path;
use std::time::Duration;

use lb_common::flow::Protocol;
use lb_model::config::Keyword;
use lb_model::problem::{Problem, Quoted};
use rustc_hash::FxHashMap;

use self::rule::Rule;
use super::ipvs::{self, Endpoint, Forwarding, Netmask, RealServer, Scheduler, Setup, VirtualServer};
use super::notes::Notes;
use super::source::Reader;

const HELP: &str = "give what `ipvsadm-save -n` prints";

#[derive(Clone, Copy)]
enum Command {
    Service(Action),
    Server(Action),
    Clear,
    SetTimeouts,
    StartSync,
    /// It changes no rule.
    Other,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Action {
    Add,
    Edit,
    Delete,
}

const COMMANDS: [(&str, Command); 13] = [
    ("--add-service", Command::Service(Action::Add)),
    ("--edit-service", Command::Service(Action::Edit)),
    ("--delete-service", Command::Service(Action::Delete)),
    ("--add-server", Command::Server(Action::Add)),
    ("--edit-server", Command::Server(Action::Edit)),
    ("--delete-server", Command::Server(Action::Delete)),
    ("--clear", Command::Clear),
    ("--set", Command::SetTimeouts),
    ("--start-daemon", Command::StartSync),
    ("--stop-daemon", Command::Other),
    ("--list", Command::Other),
    ("--save", Command::Other),
    ("--zero", Command::Other),
];

type Key = (Protocol, IpAddr, Option<NonZeroU16>);

/// The services so far, each with the number of the line that added it.
type Services = FxHashMap<Key, (usize, VirtualServer)>;

pub fn read(path: &Path, notes: &mut Notes) -> Result<Setup, Problem> {
    let (mut setup, mut services) = (Setup::default(), Services::default());
    for line in &Reader::default().lines(path)? {
        let rule = Rule::parse(line)?;
        match rule.one_of(&COMMANDS)? {
            Some(Command::Service(action)) => change_service(&rule, action, &mut services, notes)?,
            Some(Command::Server(action)) => change_server(&rule, action, &mut services, notes)?,
            Some(Command::Clear) => services.clear(),
            Some(Command::SetTimeouts) => set_timeouts(&rule, &mut setup, notes)?,
            Some(Command::StartSync) => notes.left_out(line, ipvs::NO_SYNC),
            Some(Command::Other) => notes.ignored(line, "it changes no rule"),
            None if rule.is_empty() => {}
            None => return Err(line.fail("this rule adds neither a service nor a server", HELP)),
        }
    }
    let mut services: Vec<_> = services.into_values().collect();
    services.sort_by_key(|&(line, _)| line);
    setup.servers = services.into_iter().map(|(_, server)| server).collect();
    Ok(setup)
}

/// A timeout of 0 stays as it is.
fn set_timeouts(rule: &Rule, setup: &mut Setup, notes: &mut Notes) -> Result<(), Problem> {
    let (line, mut after_fin) = (rule.line(), None);
    for (timeout, word) in
        [&mut setup.tcp_timeout, &mut after_fin, &mut setup.udp_timeout].into_iter().zip(rule.values("--set"))
    {
        if let seconds @ 1.. = line.number(word)? {
            *timeout = Some((Duration::from_secs(seconds), line.clone()));
        }
    }
    if after_fin.is_some() {
        notes.changed(line, format!("the second timeout is left out: {}", ipvs::NO_FIN_TIMEOUT));
    }
    Ok(())
}

/// None for a service that lb cannot have.
fn service(rule: &Rule, notes: &mut Notes) -> Result<Option<(Key, Endpoint)>, Problem> {
    let line = rule.line();
    let kinds = [
        ("--tcp-service", Ok(("--tcp-service", Protocol::Tcp))),
        ("--udp-service", Ok(("--udp-service", Protocol::Udp))),
        ("--fwmark-service", Err(ipvs::NO_FWMARK)),
        ("--sctp-service", Err(ipvs::NO_SCTP)),
    ];
    match rule.one_of(&kinds)?.ok_or_else(|| line.fail("this rule names no service", HELP))? {
        Ok((option, protocol)) => {
            let address = endpoint::read(rule.value(option).unwrap_or_default(), protocol, line)?;
            Ok(Some(((protocol, address.ip, address.port), address)))
        }
        Err(why) => {
            notes.left_out(line, why);
            Ok(None)
        }
    }
}

fn no_service(rule: &Rule) -> Problem {
    rule.line().fail("no earlier line adds this rule's service", "put its -A rule first")
}

fn change_service(
    rule: &Rule,
    action: Action,
    services: &mut Services,
    notes: &mut Notes,
) -> Result<(), Problem> {
    let Some((key, address)) = service(rule, notes)? else { return Ok(()) };
    match (action, services.get_mut(&key)) {
        (Action::Add, None) => {
            services.insert(key, (rule.line().number, virtual_server(rule, key.0, address, notes)?));
        }
        (Action::Add, Some(_)) => {
            notes.ignored(rule.line(), "IPVS refuses it, as the service is there already");
        }
        (Action::Edit, Some((_, known))) => {
            let servers = mem::take(&mut known.servers);
            *known = VirtualServer { servers, ..virtual_server(rule, key.0, address, notes)? };
        }
        (Action::Edit, None) => return Err(no_service(rule)),
        (Action::Delete, _) => drop(services.remove(&key)),
    }
    Ok(())
}

fn virtual_server(
    rule: &Rule,
    protocol: Protocol,
    address: Endpoint,
    notes: &mut Notes,
) -> Result<VirtualServer, Problem> {
    let (line, ip) = (rule.line(), address.ip);
    let mut server = VirtualServer::new(line, vec![address], protocol);
    if let Some(word) = rule.value("--scheduler") {
        server.scheduler.0 = Scheduler::from_word(word).map_err(|problem| problem.at(line))?;
    }
    let mut flags = rule.value("--sched-flags").unwrap_or_default().split(',');
    server.hashes_port = flags.any(|flag| ["sh-port", "mh-port", "flag-2"].contains(&flag));
    if rule.has("--ops") {
        server.one_packet = Some(line.clone());
    }
    if rule.has("--persistent") {
        let timeout = match rule.number("--persistent")? {
            None => ipvs::PERSISTENCE_TIMEOUT,
            Some(0) => return Err(line.fail("persistence has a timeout of 0", "raise it, or remove -p")),
            Some(seconds) => Duration::from_secs(seconds.into()),
        };
        server.persistence = Some((timeout, line.clone()));
    }
    if let Some(word) = rule.value("--netmask") {
        let help = "write one such as 255.255.255.0 for IPv4, or 64 for IPv6";
        let invalid = || line.fail(format!("{} is not a netmask", Quoted(word)), help);
        server.netmask =
            Some((Netmask::parse(word).filter(|mask| mask.suits(ip)).ok_or_else(invalid)?, line.clone()));
    }
    if rule.has("--pe") {
        notes.changed(line, format!("--pe is left out: {}", ipvs::NO_ENGINE));
    }
    Ok(server)
}

fn change_server(
    rule: &Rule,
    action: Action,
    services: &mut Services,
    notes: &mut Notes,
) -> Result<(), Problem> {
    let Some((key, vip)) = service(rule, notes)? else { return Ok(()) };
    let servers = &mut services.get_mut(&key).ok_or_else(|| no_service(rule))?.1.servers;
    let server = real_server(rule, key.0, vip.port, notes)?;
    if action == Action::Add {
        servers.push(server);
        return Ok(());
    }
    let is_it =
        |it: &RealServer| (it.address.ip, it.address.port) == (server.address.ip, server.address.port);
    match servers.iter().position(is_it) {
        Some(index) if action == Action::Edit => servers[index] = server,
        Some(_) => servers.retain(|it| !is_it(it)),
        None => notes.ignored(rule.line(), "IPVS refuses it, as the service has no such server"),
    }
    Ok(())
}

fn real_server(
    rule: &Rule,
    protocol: Protocol,
    vip_port: Option<NonZeroU16>,
    notes: &mut Notes,
) -> Result<RealServer, Problem> {
    let line = rule.line();
    let text =
        rule.value("--real-server").ok_or_else(|| line.fail("this rule names no real server", HELP))?;
    let mut address = endpoint::read(text, protocol, line)?;
    address.port = address.port.or(vip_port);
    let methods = [
        ("--gatewaying", Forwarding::Direct),
        ("--ipip", Forwarding::Ipip),
        ("--masquerading", Forwarding::Nat),
        ("--fullnat", Forwarding::FullNat),
    ];
    let forwarding = match rule.one_of(&methods)? {
        Some(Forwarding::Ipip) => tunnel(rule, notes)?,
        method => method.unwrap_or(Forwarding::Direct),
    };
    let threshold =
        |name| Ok::<_, Problem>(rule.number(name)?.and_then(NonZeroU32::new).map(|it| (it, line.clone())));
    Ok(RealServer {
        weight: (rule.number("--weight")?.unwrap_or(1), line.clone()),
        upper_threshold: threshold("--u-threshold")?,
        lower_threshold: threshold("--l-threshold")?,
        ..RealServer::new(address, (forwarding, line.clone()))
    })
}

fn tunnel(rule: &Rule, notes: &mut Notes) -> Result<Forwarding, Problem> {
    let line = rule.line();
    if rule.has("--tun-csum") || rule.has("--tun-remcsum") {
        notes.changed(line, format!("the checksum is left out: {}", ipvs::NO_CHECKSUM));
    }
    match rule.value("--tun-type").unwrap_or("ipip") {
        "ipip" => Ok(Forwarding::Ipip),
        "gre" => Ok(Forwarding::Gre),
        "gue" => {
            let port = rule
                .value("--tun-port")
                .ok_or_else(|| line.fail("this GUE tunnel has no port", "give it one"))?;
            line.number(port).map(Forwarding::Gue)
        }
        other => Err(Problem::unknown("tunnel type", other, &["ipip", "gue", "gre"]).at(line)),
    }
}
