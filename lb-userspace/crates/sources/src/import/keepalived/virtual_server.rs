//! Reads a `virtual_server`.

use std::time::Duration;

use lb_common::flow::Protocol;
use lb_common::vip_map::MAX_VIPS;
use lb_model::config::{Keyword, UpOrDown};
use lb_model::problem::{Problem, Quoted};
use rustc_hash::FxHashMap;

use super::real_server::{self, Defaults};
use super::statement::{Statement, Suffix};
use super::{NO_LOCAL_ADDRESSES, NO_MAIL, group, method, script};
use crate::import::ipvs::{self, Forwarding, Netmask, RealServer, Scheduler, VirtualServer};
use crate::import::notes::Notes;
use crate::import::source::Line;

/// Those that are worth suggesting for a misspelt one.
const KEYWORDS: &[&str] = &[
    "connect_timeout",
    "delay_before_retry",
    "delay_loop",
    "inhibit_on_failure",
    "lb_algo",
    "lb_kind",
    "lvs_method",
    "lvs_sched",
    "persistence_granularity",
    "persistence_timeout",
    "protocol",
    "quorum",
    "real_server",
    "retry",
    "sorry_server",
    "virtualhost",
];

/// A block as far as it has been read. The order of its lines matters in keepalived.
struct Reading<'a> {
    server: VirtualServer,
    has_protocol: bool,
    is_sctp: bool,
    defaults: Defaults,
    method: Option<(Forwarding, Line)>,
    /// Each with the method that stood before it. One that had none takes the block's last.
    real_servers: Vec<(&'a Statement, Option<(Forwarding, Line)>)>,
    sorry_server: Option<(&'a Statement, Option<(Forwarding, Line)>)>,
}

/// None for one that is not carried over. `vips` counts the addresses of all so far.
pub fn read(
    block: &Statement,
    groups: &FxHashMap<&str, &Statement>,
    vips: &mut usize,
    notes: &mut Notes,
) -> Result<Option<VirtualServer>, Problem> {
    let mut server = VirtualServer::new(&block.line, Vec::new(), Protocol::Udp);
    match block.argument(0)? {
        "fwmark" => {
            notes.left_out(&block.line, ipvs::NO_FWMARK);
            return Ok(None);
        }
        "group" => {
            let name = block.argument(1)?;
            let unknown =
                || block.line.fail(format!("there is no group {}", Quoted(name)), "define or include it");
            server.addresses = group::read(groups.get(name).ok_or_else(unknown)?, notes)?;
            server.name = Some(name.to_owned());
        }
        _ => server.addresses.push(block.endpoint(notes)?),
    }
    *vips += server.addresses.len();
    if *vips > MAX_VIPS {
        return Err(group::too_many(&block.line));
    }
    let mut reading = Reading {
        server,
        has_protocol: false,
        is_sctp: false,
        defaults: Defaults::default(),
        method: None,
        real_servers: Vec::new(),
        sorry_server: None,
    };
    block.body(notes).iter().try_for_each(|statement| reading.take(statement, notes))?;
    if reading.is_sctp {
        notes.left_out(&block.line, ipvs::NO_SCTP);
    } else if reading.real_servers.is_empty() {
        block.ignore("it has no real_server", notes);
    } else {
        return reading.finish(notes).map(Some);
    }
    Ok(None)
}

impl<'a> Reading<'a> {
    fn take(&mut self, statement: &'a Statement, notes: &mut Notes) -> Result<(), Problem> {
        let (server, line) = (&mut self.server, &statement.line);
        match statement.keyword.as_str() {
            "protocol" => self.protocol(statement, notes)?,
            "lvs_sched" | "lb_algo" => {
                let word = statement.value(notes)?;
                match Scheduler::WORDS.iter().find(|(known, _)| *known == word) {
                    Some(&(_, scheduler)) => server.scheduler = (scheduler, line.clone()),
                    None => statement.ignore("it knows no such scheduler; the default is wlc", notes),
                }
            }
            "lvs_method" | "lb_kind" => self.method = method::read(statement, notes)?.or(self.method.take()),
            "ops" => server.one_packet = Some(line.clone()),
            "flag-2" => server.hashes_port = true,
            keyword @ ("sh-port" | "mh-port") if keyword[..2] == *server.scheduler.0.word() => {
                server.hashes_port = true;
            }
            "sh-port" | "mh-port" => statement.ignore("no line above names its scheduler", notes),
            "persistence_timeout" if statement.arguments.is_empty() => {
                server.persistence = Some((ipvs::PERSISTENCE_TIMEOUT, line.clone()));
            }
            "persistence_timeout" => {
                if let Some(seconds) = statement.number(1..=ipvs::MAX_SECONDS, Suffix::IsInvalid, notes)? {
                    server.persistence = Some((Duration::from_secs(seconds.into()), line.clone()));
                }
            }
            "persistence_granularity" => self.granularity(statement, notes)?,
            "real_server" => self.real_servers.push((statement, self.method.clone())),
            "sorry_server" => {
                if let Some((earlier, _)) = self.sorry_server.replace((statement, self.method.clone())) {
                    earlier.ignore("a later sorry_server takes its place", notes);
                }
            }
            "sorry_server_lvs_method" => match &mut self.sorry_server {
                Some((_, own)) => *own = method::read(statement, notes)?.or(own.take()),
                None => statement.ignore("no sorry_server stands above it", notes),
            },
            "quorum" => {
                server.quorum =
                    statement.number(1..=u32::MAX, Suffix::IsDropped, notes)?.map(|it| (it, line.clone()));
            }
            "hysteresis" => {
                server.hysteresis =
                    statement.number(0..=u32::MAX, Suffix::IsDropped, notes)?.map(|it| (it, line.clone()));
            }
            "weight" => {
                if let Some(weight) =
                    statement.number(1..=real_server::MAX_WEIGHT, Suffix::IsDropped, notes)?
                {
                    self.defaults.weight = Some((weight, line.clone()));
                }
            }
            "inhibit_on_failure" => {
                statement.at_most(0, notes);
                self.defaults.inhibited = Some(line.clone());
            }
            "alpha" => {
                statement.at_most(0, notes);
                self.defaults.settings.starts_down = true;
            }
            "snmp_name" => server.name = Some(statement.value(notes)?.replace(' ', "-")),
            "persistence_engine" => notes.left_out(line, ipvs::NO_ENGINE),
            "laddr_group_name" => notes.left_out(line, NO_LOCAL_ADDRESSES),
            "ha_suspend" => {
                notes.left_out(line, "lb checks the backends whether or not this host holds the VIP");
            }
            "quorum_up" => script::notify(statement, UpOrDown::Up, &mut server.notify, notes)?,
            "quorum_down" => script::notify(statement, UpOrDown::Down, &mut server.notify, notes)?,
            "omega" => notes.left_out(line, "lb runs no command when it stops"),
            "smtp_alert" => {
                if statement.switch(notes) == Some(true) {
                    notes.left_out(line, NO_MAIL);
                }
            }
            // lb always falls back from a backend that takes no flows, and leaves a backup its flows.
            // The last three do nothing for a server with addresses.
            "sh-fallback"
            | "mh-fallback"
            | "flag-1"
            | "sorry_server_inhibit"
            | "flag-3"
            | "hashed"
            | "ip_family" => {}
            "virtual_server" => {
                return Err(line.fail("this virtual_server is inside another", "add a } above it"));
            }
            _ if self.defaults.settings.take(statement, notes)? => {}
            _ => statement.unknown(KEYWORDS, notes),
        }
        Ok(())
    }

    /// The one word whose case keepalived does not mind.
    fn protocol(&mut self, statement: &Statement, notes: &mut Notes) -> Result<(), Problem> {
        (self.server.protocol, self.is_sctp) = match statement.value(notes)?.to_ascii_lowercase().as_str() {
            "tcp" => (Protocol::Tcp, false),
            "udp" => (Protocol::Udp, false),
            "sctp" => (self.server.protocol, true),
            _ => {
                statement.ignore("it knows only TCP, UDP and SCTP", notes);
                return Ok(());
            }
        };
        self.has_protocol = true;
        Ok(())
    }

    fn granularity(&mut self, statement: &Statement, notes: &mut Notes) -> Result<(), Problem> {
        let (server, line) = (&mut self.server, &statement.line);
        match Netmask::parse(statement.value(notes)?) {
            Some(mask) if server.addresses.iter().any(|vip| mask.suits(vip.ip)) => {
                server.netmask = Some((mask, line.clone()));
                // A mask alone turns persistence on.
                server.persistence.get_or_insert_with(|| (ipvs::PERSISTENCE_TIMEOUT, line.clone()));
            }
            _ => {
                notes.left_out(line, "IPv4 takes a mask such as 255.255.255.0, and IPv6 a length such as 64");
            }
        }
        Ok(())
    }

    fn finish(self, notes: &mut Notes) -> Result<VirtualServer, Problem> {
        let mut server = self.server;
        let line = server.line.clone();
        if !self.has_protocol {
            let reason = "with no protocol, keepalived serves UDP, and so does this; add `protocol TCP` \
                          if that was meant";
            notes.ignored(&line, reason);
        }
        if server.persistence.is_none() && server.addresses.iter().any(|vip| vip.port.is_none()) {
            notes.ignored(&line, "with no port, keepalived turns persistence on, and so does this");
            server.persistence = Some((ipvs::PERSISTENCE_TIMEOUT, line.clone()));
        }
        let initially = if self.defaults.settings.starts_down { UpOrDown::Down } else { UpOrDown::Up };
        server.notify.iter_mut().for_each(|it| it.initially = Some(initially));
        let last_method = self.method.unwrap_or((Forwarding::Nat, line));
        for (block, method) in self.real_servers {
            let method = method.unwrap_or_else(|| last_method.clone());
            server.servers.push(real_server::read(block, self.defaults.clone(), method, notes)?);
        }
        if let Some((statement, method)) = self.sorry_server {
            server.sorry_server =
                Some(RealServer::new(statement.endpoint(notes)?, method.unwrap_or(last_method)));
        }
        Ok(server)
    }
}
