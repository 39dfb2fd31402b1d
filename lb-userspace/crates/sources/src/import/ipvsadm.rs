//! Reads the rules that `ipvsadm-save -n` prints and `ipvsadm-restore` takes.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU16;
use std::path::Path;
use std::time::Duration;

use lb_common::flow::Protocol;
use lb_model::problem::{Problem, Quoted};
use rustc_hash::FxHashMap;

use super::ipvs::{self, Endpoint, Forwarding, RealServer, Setup, VirtualServer};
use super::notes::Notes;
use super::source::{Line, Reader};

const HELP: &str = "give what `ipvsadm-save -n` prints";

/// Each option's short and long name, and how many values it takes at most.
const OPTIONS: &[(&str, &str, usize)] = &[
    ("-A", "--add-service", 0),
    ("-a", "--add-server", 0),
    ("-C", "--clear", 0),
    ("", "--set", 3),
    ("-t", "--tcp-service", 1),
    ("-u", "--udp-service", 1),
    ("", "--sctp-service", 1),
    ("-f", "--fwmark-service", 1),
    ("-6", "--ipv6", 0),
    ("-s", "--scheduler", 1),
    ("-b", "--sched-flags", 1),
    ("-p", "--persistent", 1),
    ("-M", "--netmask", 1),
    ("", "--pe", 1),
    ("-o", "--ops", 0),
    ("-r", "--real-server", 1),
    ("-g", "--gatewaying", 0),
    ("-i", "--ipip", 0),
    ("-m", "--masquerading", 0),
    ("-w", "--weight", 1),
    ("-x", "--u-threshold", 1),
    ("-y", "--l-threshold", 1),
    ("", "--tun-type", 1),
    ("", "--tun-port", 1),
    ("", "--tun-nocsum", 0),
    ("", "--tun-csum", 0),
    ("", "--tun-remcsum", 0),
];

/// One line's options, by their long names.
struct Rule<'a> {
    line: &'a Line,
    options: FxHashMap<&'static str, Vec<&'a str>>,
}

impl<'a> Rule<'a> {
    fn parse(line: &'a Line) -> Result<Self, Problem> {
        let mut words = line.text.split_whitespace().take_while(|word| !word.starts_with('#')).peekable();
        words.next_if(|word| word.rsplit('/').next() == Some("ipvsadm"));
        let mut options = FxHashMap::default();
        while let Some(word) = words.next() {
            let Some(&(_, name, most)) = OPTIONS.iter().find(|it| word == it.0 || word == it.1) else {
                return Err(line.fail(format!("{} is not part of a saved rule", Quoted(word)), HELP));
            };
            let values: Vec<_> =
                std::iter::from_fn(|| words.next_if(|it| !it.starts_with('-'))).take(most).collect();
            if values.len() < most && name != "--persistent" {
                return Err(line.fail(format!("{word} lacks a value"), HELP));
            }
            if options.insert(name, values).is_some() {
                return Err(line.fail(format!("{word} is given twice"), "put each rule on a line of its own"));
            }
        }
        Ok(Self { line, options })
    }

    fn has(&self, name: &str) -> bool {
        self.options.contains_key(name)
    }

    fn value(&self, name: &str) -> Option<&'a str> {
        self.options.get(name)?.first().copied()
    }

    fn endpoint(&self, text: &str) -> Result<Endpoint, Problem> {
        let bare = || text.trim_matches(['[', ']']).parse().map(|ip: IpAddr| SocketAddr::new(ip, 0));
        let address = text.parse().or_else(|_| bare()).map_err(|_| {
            let error = format!("{} is not an address and port in numbers", Quoted(text));
            self.line.fail(error, "save the rules with `ipvsadm-save -n`, which prints no names")
        })?;
        Ok(Endpoint { ip: address.ip(), port: NonZeroU16::new(address.port()), line: self.line.clone() })
    }

    /// None for a service that lb cannot have.
    fn service(&self, notes: &mut Notes) -> Result<Option<(Protocol, Endpoint)>, Problem> {
        for (name, protocol) in [("--tcp-service", Protocol::Tcp), ("--udp-service", Protocol::Udp)] {
            if let Some(text) = self.value(name) {
                return Ok(Some((protocol, self.endpoint(text)?)));
            }
        }
        let others = [("--fwmark-service", ipvs::NO_FWMARK), ("--sctp-service", ipvs::NO_SCTP)];
        let other = others.into_iter().find(|(name, _)| self.has(name));
        notes.left_out(self.line, other.ok_or_else(|| self.line.fail("this rule names no service", HELP))?.1);
        Ok(None)
    }

    fn virtual_server(&self, protocol: Protocol, address: Endpoint) -> Result<VirtualServer, Problem> {
        let mut server = VirtualServer::new(self.line, vec![address], protocol);
        self.value("--scheduler").map(|word| server.set_scheduler(word, self.line)).transpose()?;
        let mut flags = self.value("--sched-flags").unwrap_or_default().split(',');
        server.hashes_port = flags.any(|flag| ["sh-port", "mh-port", "flag-2"].contains(&flag));
        server.persistence = self.has("--persistent").then(|| self.line.clone());
        Ok(server)
    }

    fn real_server(&self) -> Result<RealServer, Problem> {
        let line = self.line;
        let address =
            self.value("--real-server").ok_or_else(|| line.fail("this rule names no real server", HELP))?;
        let forwarding = if self.has("--masquerading") {
            Forwarding::Nat
        } else if self.has("--ipip") {
            let port = self.value("--tun-port").map(|port| line.number(port)).transpose()?;
            Forwarding::tunnel(
                self.value("--tun-type").unwrap_or("ipip"),
                port.and_then(NonZeroU16::new),
                line,
            )?
        } else {
            Forwarding::Direct
        };
        Ok(RealServer {
            address: self.endpoint(address)?,
            weight: (self.value("--weight").map_or(Ok(1), |weight| line.number(weight))?, line.clone()),
            forwarding: (forwarding, line.clone()),
            checks: Vec::new(),
        })
    }

    fn note_losses(&self, notes: &mut Notes) {
        let losses = [
            ("--ops", ipvs::NO_ONE_PACKET),
            ("--pe", ipvs::NO_ENGINE),
            ("--netmask", ipvs::NO_MASK),
            ("--u-threshold", ipvs::NO_THRESHOLD),
            ("--l-threshold", ipvs::NO_THRESHOLD),
            ("--tun-csum", ipvs::NO_CHECKSUM),
            ("--tun-remcsum", ipvs::NO_CHECKSUM),
        ];
        for (name, why) in losses {
            let is_default = |it: &str| if name == "--netmask" { ipvs::is_host_mask(it) } else { it == "0" };
            if self.has(name) && !self.value(name).is_some_and(is_default) {
                notes.add(self.line, format!("{name} is left out: {why}"));
            }
        }
    }
}

pub fn read(path: &Path, notes: &mut Notes) -> Result<Setup, Problem> {
    let (mut setup, mut indexes) = (Setup::default(), FxHashMap::default());
    for line in &Reader::default().lines(path)? {
        let rule = Rule::parse(line)?;
        if let Some(timeouts) = rule.options.get("--set") {
            for (timeout, word) in
                [(&mut setup.tcp_timeout, timeouts[0]), (&mut setup.udp_timeout, timeouts[2])]
            {
                if let seconds @ 1.. = line.number(word)? {
                    *timeout = Some((Duration::from_secs(seconds), line.clone()));
                }
            }
            notes.add(line, "the second timeout is left out: a flow ends 10 s after the client closes it");
        } else if rule.has("--clear") {
            setup.servers.clear();
            indexes.clear();
        } else if rule.has("--add-service") || rule.has("--add-server") {
            let Some((protocol, address)) = rule.service(notes)? else { continue };
            let key = (protocol, address.ip, address.port);
            rule.note_losses(notes);
            if rule.has("--add-service") {
                indexes.entry(key).or_insert(setup.servers.len());
                setup.servers.push(rule.virtual_server(protocol, address)?);
            } else {
                let unknown =
                    || line.fail("no earlier line adds this rule's service", "put its -A rule first");
                setup.servers[*indexes.get(&key).ok_or_else(unknown)?].servers.push(rule.real_server()?);
            }
        } else if !rule.options.is_empty() {
            return Err(line.fail("this rule adds neither a service nor a server", HELP));
        }
    }
    Ok(setup)
}
