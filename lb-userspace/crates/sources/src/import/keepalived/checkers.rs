//! Reads a real server's health checkers.

use std::net::IpAddr;
use std::num::{NonZeroU8, NonZeroU16};
use std::ops::RangeInclusive;
use std::time::Duration;

use hickory_proto::rr::{Name, RecordType};
use lb_model::config::{Check, CheckKind, DnsCheck, Exchange, HttpCheck, Timing, Tls};
use lb_model::problem::{Problem, Quoted};

use super::UNKNOWN;
use super::tree::Statement;
use crate::import::checks;
use crate::import::notes::Notes;
use crate::import::source::Line;

pub const KEYWORDS: [&str; 6] = ["tcp_check", "http_get", "ssl_get", "smtp_check", "dns_check", "udp_check"];
const SHORTEST: Duration = Duration::from_millis(10);

/// What a virtual server hands down to its real servers, and they to their checkers.
#[derive(Clone, Default)]
pub struct Settings {
    interval: Option<Duration>,
    timeout: Option<Duration>,
    retries: Option<u8>,
    host: Option<String>,
}

impl Settings {
    /// Whether the statement is one of these.
    pub fn take(&mut self, statement: &Statement, notes: &mut Notes) -> Result<bool, Problem> {
        let line = &statement.line;
        let mut within = |longest| {
            let given = statement.seconds()?;
            let allowed = given.clamp(SHORTEST, longest);
            if allowed != given {
                notes.add(line, format!("becomes lb's limit of {}", humantime::format_duration(allowed)));
            }
            Ok::<_, Problem>(Some(allowed))
        };
        match statement.keyword.as_str() {
            "delay_loop" => self.interval = within(Duration::from_hours(1))?,
            "connect_timeout" => self.timeout = within(Duration::from_mins(1))?,
            "retry" | "nb_get_retry" => {
                let retries: u32 = line.number(statement.value()?)?;
                if retries > 254 {
                    notes.add(line, "becomes lb's limit of 254");
                }
                self.retries = Some(retries.min(254) as u8);
            }
            "virtualhost" => self.host = Some(statement.value()?.to_owned()),
            "delay_before_retry" => notes.left_out(line, "lb retries at the check's interval"),
            "warmup" => notes.left_out(line, "lb checks each backend at once"),
            // lb always starts a backend as down, and leaves a failed one its connections.
            "alpha" | "inhibit_on_failure" => {
                if statement.arguments.first().is_some_and(|it| ["off", "no", "false"].contains(&it.as_str()))
                {
                    notes.left_out(line, "lb always acts as if this were on");
                }
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn timing(&self, default_retries: u8) -> Timing {
        Timing {
            interval: self.interval.unwrap_or(Duration::from_mins(1)),
            retry_interval: None,
            timeout: self.timeout.unwrap_or(Duration::from_secs(5)),
            rise: NonZeroU8::MIN,
            fall: NonZeroU8::MIN.saturating_add(self.retries.unwrap_or(default_retries)),
        }
    }
}

/// One check for a checker, or for each of its URLs.
pub fn read(
    block: &Statement,
    mut settings: Settings,
    server: IpAddr,
    notes: &mut Notes,
) -> Result<Vec<(Check, Line)>, Problem> {
    let (kind, line) = (block.keyword.as_str(), &block.line);
    block.at_most(0)?;
    let (mut port, mut own) = (None, Vec::new());
    for statement in &block.children {
        match (statement.keyword.as_str(), kind) {
            ("connect_port", _) => port = NonZeroU16::new(statement.line.number(statement.value()?)?),
            ("connect_ip", _) if statement.ip(statement.value()?)? == server => {}
            ("connect_ip", _) => {
                notes.left_out(line, "it has a connect_ip, and lb checks only the backend's own address");
                return Ok(Vec::new());
            }
            ("url", "http_get" | "ssl_get")
            | ("type" | "name", "dns_check")
            | ("payload" | "require_reply", "udp_check") => own.push(statement),
            // lb always sends the name.
            ("enable_sni", "ssl_get") => {}
            ("http_protocol", _) if statement.value()? == "1.1" => {}
            ("http_protocol", _) => notes.left_out(&statement.line, "lb's checks speak HTTP/1.1"),
            ("bindto" | "bind_if" | "bind_port" | "fwmark", _) => {
                notes.left_out(&statement.line, "checks come from the balancer's own address, with no mark");
            }
            _ if settings.take(statement, notes)? => {}
            _ => notes.left_out(&statement.line, UNKNOWN),
        }
    }
    let kinds = match kind {
        "http_get" | "ssl_get" => {
            if own.is_empty() {
                notes.left_out(line, "it has no url");
            }
            // keepalived does not verify certificates either.
            let tls = (kind == "ssl_get").then_some(Tls::Unverified);
            let check = |it: &&Statement| Ok((url(it, &settings, tls.clone(), notes)?, it.line.clone()));
            own.iter().map(check).collect::<Result<_, Problem>>()?
        }
        "dns_check" => vec![(dns(&own, notes)?, line.clone())],
        "udp_check" => Vec::from_iter(udp(line, &own, notes)?.map(|kind| (kind, line.clone()))),
        _ => vec![(CheckKind::Tcp, line.clone())],
    };
    if kind == "smtp_check" {
        notes.add(line, "becomes a tcp check, which does not read the greeting");
    }
    let timing = settings.timing(if kind == "dns_check" { 3 } else { 1 });
    let mut checks: Vec<_> =
        kinds.into_iter().map(|(kind, line)| (Check { port, ..Check::new(kind, timing) }, line)).collect();
    checks.retain(|(check, line)| {
        checks::admit(check).map_err(|problem| notes.left_out(line, problem)).is_ok()
    });
    Ok(checks)
}

fn url(
    block: &Statement,
    settings: &Settings,
    tls: Option<Tls>,
    notes: &mut Notes,
) -> Result<CheckKind, Problem> {
    let mut check = HttpCheck {
        path: "/".to_owned(),
        host: settings.host.clone(),
        statuses: Vec::new(),
        expect: Vec::new(),
        digest: None,
        tls,
    };
    for statement in &block.children {
        let line = &statement.line;
        match statement.keyword.as_str() {
            "path" => statement.value()?.clone_into(&mut check.path),
            "virtualhost" => check.host = Some(statement.value()?.to_owned()),
            "status_code" => {
                statement.argument(0)?;
                for word in &statement.arguments {
                    check.statuses.push(statuses(word, line)?);
                }
            }
            keyword if keyword == "digest" || keyword.starts_with("regex") => {
                notes.left_out(line, "lb checks the status, not the body");
            }
            _ => notes.left_out(line, UNKNOWN),
        }
    }
    if check.statuses.is_empty() {
        check.statuses.push(200..=299);
    }
    Ok(CheckKind::Http(check))
}

fn statuses(word: &str, line: &Line) -> Result<RangeInclusive<u16>, Problem> {
    let (first, last) = word.split_once('-').unwrap_or((word, word));
    Ok(line.number(first)?..=line.number(last)?)
}

fn dns(own: &[&Statement], notes: &mut Notes) -> Result<CheckKind, Problem> {
    let mut check = DnsCheck { query: None, record: RecordType::SOA };
    for statement in own {
        let (word, line) = (statement.value()?, &statement.line);
        if statement.keyword == "type" {
            let unknown =
                |_| Problem::unknown("record type", word, &["A", "AAAA", "NS", "SOA", "TXT"]).at(line);
            check.record = word.to_ascii_uppercase().parse().map_err(unknown)?;
        } else if word != "." {
            let invalid =
                |_| line.fail(format!("{} is not a DNS name", Quoted(word)), "write one such as example.com");
            check.query = Some(Name::from_utf8(word).map_err(invalid)?);
            notes.add(line, "lb also wants a record of this type in the answer");
        }
    }
    Ok(CheckKind::Dns(check))
}

fn udp(line: &Line, own: &[&Statement], notes: &mut Notes) -> Result<Option<CheckKind>, Problem> {
    let find = |keyword| own.iter().find(|it| it.keyword == keyword);
    let Some(reply) = find("require_reply") else {
        notes.left_out(line, "it passes on silence, and lb's udp check needs a reply");
        return Ok(None);
    };
    let invalid =
        |it: &Statement| it.line.fail("this is not hexadecimal", "write two hex digits for each byte");
    let send =
        find("payload").map(|it| bytes(it).ok_or_else(|| invalid(it))).transpose()?.unwrap_or_default();
    let expect = bytes(reply).unwrap_or_else(|| {
        notes.add(&reply.line, "any reply will do: lb has no wildcards");
        Vec::new()
    });
    if !expect.is_empty() {
        notes.add(&reply.line, "lb looks for these bytes anywhere in the reply");
    }
    Ok(Some(CheckKind::Udp(Exchange { send, expect })))
}

/// A digit that is left over at the end of a word is a byte by itself.
fn bytes(statement: &Statement) -> Option<Vec<u8>> {
    let pairs = statement.arguments.iter().flat_map(|word| word.as_bytes().chunks(2));
    pairs.map(|pair| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok()).collect()
}
