//! Reads `virtual_server`, `virtual_server_group` and `real_server`.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::num::NonZeroU16;

use ipnet::{IpAddrRange, IpNet, Ipv4AddrRange, Ipv6AddrRange};
use lb_common::flow::Protocol;
use lb_common::vip_map::MAX_VIPS;
use lb_model::problem::{Problem, Quoted};
use rustc_hash::FxHashMap;

use super::UNKNOWN;
use super::checkers::{self, Settings};
use super::tree::Statement;
use crate::import::checks::MAX_CHECKS;
use crate::import::ipvs::{self, Endpoint, Forwarding, RealServer, VirtualServer};
use crate::import::notes::Notes;
use crate::import::source::Line;

/// None for one that lb cannot have. `vips` counts the addresses of all so far.
pub fn virtual_server(
    block: &Statement,
    groups: &FxHashMap<&str, &Statement>,
    vips: &mut usize,
    notes: &mut Notes,
) -> Result<Option<VirtualServer>, Problem> {
    let mut server = VirtualServer::new(&block.line, Vec::new(), Protocol::Udp);
    match block.argument(0)?.to_ascii_lowercase().as_str() {
        "fwmark" => {
            notes.left_out(&block.line, ipvs::NO_FWMARK);
            return Ok(None);
        }
        "group" => {
            let name = block.argument(1)?;
            let unknown =
                || block.line.fail(format!("there is no group {}", Quoted(name)), "define or include it");
            server.addresses = group(groups.get(name).ok_or_else(unknown)?, notes)?;
            server.name = Some(name.to_owned());
        }
        _ => server.addresses.push(block.endpoint()?),
    }
    *vips += server.addresses.len();
    if *vips > MAX_VIPS {
        return Err(too_many(&block.line));
    }
    // Both are defaults for the real servers, wherever in the block they stand.
    let (mut settings, mut forwarding) = (Settings::default(), (Forwarding::Nat, block.line.clone()));
    if block.children.iter().all(|it| it.keyword != "protocol") {
        notes.add(
            &block.line,
            "with no protocol, keepalived serves UDP, and so does this; add `protocol TCP` if that was meant",
        );
    }
    for statement in &block.children {
        let line = &statement.line;
        match statement.keyword.as_str() {
            "protocol" => match statement.value()?.to_ascii_lowercase().as_str() {
                "tcp" => server.protocol = Protocol::Tcp,
                "udp" => server.protocol = Protocol::Udp,
                "sctp" => {
                    notes.left_out(&block.line, ipvs::NO_SCTP);
                    return Ok(None);
                }
                other => return Err(Problem::unknown("protocol", other, &["tcp", "udp"]).at(line)),
            },
            "lvs_sched" | "lb_algo" => server.set_scheduler(statement.value()?, line)?,
            "lvs_method" | "lb_kind" => forwarding = method(statement, notes)?,
            "sh-port" | "mh-port" | "flag-2" => server.hashes_port = true,
            "persistence_timeout" => {
                let seconds: u32 =
                    if statement.arguments.is_empty() { 360 } else { line.number(statement.value()?)? };
                server.persistence = (seconds > 0).then(|| line.clone());
            }
            "persistence_granularity" => {
                // A mask alone turns persistence on.
                server.persistence.get_or_insert_with(|| line.clone());
                if !ipvs::is_host_mask(statement.value()?) {
                    notes.left_out(line, ipvs::NO_MASK);
                }
            }
            "snmp_name" => server.name = Some(statement.value()?.replace(' ', "-")),
            // lb always falls back from a backend that takes no flows.
            "real_server" | "sh-fallback" | "mh-fallback" | "flag-1" | "ip_family" => {}
            "virtual_server" => {
                return Err(line.fail("this virtual_server is inside another", "add a } above it"));
            }
            _ if settings.take(statement, notes)? => {}
            keyword => notes.left_out(line, why_not(keyword)),
        }
    }
    for statement in block.children.iter().filter(|it| it.keyword == "real_server") {
        server.servers.push(real_server(statement, settings.clone(), forwarding.clone(), notes)?);
    }
    Ok(Some(server))
}

fn real_server(
    block: &Statement,
    mut settings: Settings,
    forwarding: (Forwarding, Line),
    notes: &mut Notes,
) -> Result<RealServer, Problem> {
    let weight = (1, block.line.clone());
    let mut server = RealServer { address: block.endpoint()?, weight, forwarding, checks: Vec::new() };
    for statement in &block.children {
        let line = &statement.line;
        match statement.keyword.as_str() {
            "weight" => server.weight = (line.number(statement.value()?)?, line.clone()),
            "lvs_method" | "lb_kind" => server.forwarding = method(statement, notes)?,
            "real_server" => return Err(line.fail("this real_server is inside another", "add a } above it")),
            keyword if checkers::KEYWORDS.contains(&keyword) || settings.take(statement, notes)? => {}
            keyword => notes.left_out(line, why_not(keyword)),
        }
    }
    for statement in block.children.iter().filter(|it| checkers::KEYWORDS.contains(&it.keyword.as_str())) {
        server.checks.extend(checkers::read(statement, settings.clone(), server.address.ip, notes)?);
    }
    for (_, line) in server.checks.drain(MAX_CHECKS.min(server.checks.len())..) {
        notes.left_out(&line, format!("a service has at most {MAX_CHECKS} checks"));
    }
    Ok(server)
}

fn why_not(keyword: &str) -> &'static str {
    match keyword {
        "ops" => ipvs::NO_ONE_PACKET,
        "persistence_engine" => ipvs::NO_ENGINE,
        "uthreshold" | "lthreshold" => ipvs::NO_THRESHOLD,
        "quorum" | "hysteresis" => "a service takes flows while any backend is up",
        "quorum_up" | "quorum_down" | "notify_up" | "notify_down" | "omega" | "smtp_alert" => {
            "lb runs no scripts and sends no mail; watch its log or its metrics"
        }
        "misc_check" | "file_check" | "bfd_check" | "ping_check" => {
            "lb has no such check; its kinds are syn, tcp, http, https, dns and udp"
        }
        _ if keyword.starts_with("sorry_server") => "lb has no backend of last resort; see when_all_down",
        _ => UNKNOWN,
    }
}

fn method(statement: &Statement, notes: &mut Notes) -> Result<(Forwarding, Line), Problem> {
    let line = &statement.line;
    let forwarding = match statement.argument(0)?.to_ascii_lowercase().as_str() {
        "nat" => statement.at_most(1).map(|()| Forwarding::Nat)?,
        "dr" => statement.at_most(1).map(|()| Forwarding::Direct)?,
        "tun" => {
            let (mut kind, mut port, mut index) = ("ipip", None, 1);
            while let Some(word) = statement.arguments.get(index).map(|word| word.to_ascii_lowercase()) {
                match word.as_str() {
                    "type" => kind = statement.argument(index + 1)?,
                    "port" => port = NonZeroU16::new(line.number(statement.argument(index + 1)?)?),
                    "csum" | "remcsum" => {
                        notes.add(line, format!("{word} is left out: {}", ipvs::NO_CHECKSUM));
                    }
                    "nocsum" => {}
                    _ => {
                        return Err(
                            Problem::unknown("option", &word, &["type", "port", "csum", "nocsum"]).at(line)
                        );
                    }
                }
                index += if word.ends_with("csum") { 1 } else { 2 };
            }
            Forwarding::tunnel(kind, port, line)?
        }
        other => return Err(Problem::unknown("method", other, &["dr", "tun", "nat"]).at(line)),
    };
    Ok((forwarding, line.clone()))
}

fn too_many(line: &Line) -> Problem {
    line.fail(format!("there are more than {MAX_VIPS} VIPs"), "split the file between instances of lb")
}

fn group(block: &Statement, notes: &mut Notes) -> Result<Vec<Endpoint>, Problem> {
    let mut addresses = Vec::new();
    for entry in &block.children {
        if entry.keyword == "fwmark" {
            notes.left_out(&entry.line, ipvs::NO_FWMARK);
            continue;
        }
        let (port, range) = (entry.port(0)?, range(entry)?);
        addresses.extend(range.take(MAX_VIPS + 1).map(|ip| Endpoint { ip, port, line: entry.line.clone() }));
        if addresses.len() > MAX_VIPS {
            return Err(too_many(&entry.line));
        }
    }
    Ok(addresses)
}

/// An address, a network, `FIRST-LAST`, or `FIRST-` and the last part of the last address.
fn range(entry: &Statement) -> Result<IpAddrRange, Problem> {
    let text = entry.keyword.as_str();
    let (first, last) = match (text.parse::<IpNet>(), text.split_once('-')) {
        (Ok(network), _) => (network.network(), Some(network.broadcast())),
        (_, None) => entry.ip(text).map(|ip| (ip, Some(ip)))?,
        (_, Some((first, last))) => {
            let first = entry.ip(first)?;
            let short = match first {
                IpAddr::V4(ip) => last
                    .parse()
                    .ok()
                    .map(|end: u8| Ipv4Addr::from_bits(ip.to_bits() & !0xff | u32::from(end)).into()),
                IpAddr::V6(ip) => u16::from_str_radix(last, 16)
                    .ok()
                    .map(|end| Ipv6Addr::from_bits(ip.to_bits() & !0xffff | u128::from(end)).into()),
            };
            (first, short.or_else(|| last.parse().ok()))
        }
    };
    match (first, last) {
        (IpAddr::V4(first), Some(IpAddr::V4(last))) if first <= last => {
            Ok(Ipv4AddrRange::new(first, last).into())
        }
        (IpAddr::V6(first), Some(IpAddr::V6(last))) if first <= last => {
            Ok(Ipv6AddrRange::new(first, last).into())
        }
        _ => {
            Err(entry.line.fail(format!("{} is not a range", Quoted(text)), "write one such as 192.0.2.1-10"))
        }
    }
}
