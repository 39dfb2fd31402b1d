//! Reads a real server's health checkers.

use std::num::NonZeroU16;
use std::time::Duration;

use hickory_proto::rr::{Name, RecordType};
use lb_model::config::{Check, CheckKind, DnsCheck, Exchange, ExecCheck, Timing, Tls};
use lb_model::problem::{Problem, Quoted};

use super::settings::{self, LONGEST_TIMEOUT, Settings};
use super::statement::{Statement, Suffix};
use super::{http, script};
use crate::import::notes::Notes;
use crate::import::source::Line;

const COMMON_KEYWORDS: &[&str] =
    &["retry", "delay_before_retry", "warmup", "delay_loop", "alpha", "log_all_failures"];
/// All kinds but `MISC_CHECK` have these.
const CONNECTION_KEYWORDS: &[&str] =
    &["connect_ip", "connect_port", "connect_timeout", "bindto", "bind_port", "bind_if", "fwmark"];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Tcp,
    Http,
    Https,
    Smtp,
    Dns,
    Udp,
    Ping,
    Misc,
}

impl Kind {
    pub fn of(keyword: &str) -> Option<Self> {
        Some(match keyword {
            "TCP_CHECK" => Self::Tcp,
            "HTTP_GET" => Self::Http,
            "SSL_GET" => Self::Https,
            "SMTP_CHECK" => Self::Smtp,
            "DNS_CHECK" => Self::Dns,
            "UDP_CHECK" => Self::Udp,
            "PING_CHECK" => Self::Ping,
            "MISC_CHECK" => Self::Misc,
            _ => return None,
        })
    }

    fn keywords(self) -> Vec<&'static str> {
        let own: &[&str] = match self {
            Self::Tcp | Self::Ping => &[],
            Self::Http | Self::Https => &[
                "url",
                "nb_get_retry",
                "virtualhost",
                "http_protocol",
                "enable_sni",
                "sni_name",
                "fast_recovery",
                "tls_compliant",
            ],
            Self::Smtp => &["helo_name", "host"],
            Self::Dns => &["type", "name"],
            Self::Udp => &["payload", "require_reply", "min_reply_length", "max_reply_length"],
            Self::Misc => {
                return [COMMON_KEYWORDS, &["misc_path", "misc_timeout", "misc_dynamic", "user"]].concat();
            }
        };
        [COMMON_KEYWORDS, CONNECTION_KEYWORDS, own].concat()
    }

    fn timing(self, settings: &Settings) -> Timing {
        match self {
            Self::Http | Self::Https => settings.timing(1, Duration::from_secs(3)),
            Self::Dns => settings.timing(3, settings.interval),
            Self::Misc => settings.timing(0, Duration::from_secs(1)),
            Self::Tcp | Self::Smtp | Self::Udp | Self::Ping => settings.timing(1, Duration::from_secs(1)),
        }
    }
}

/// One check for a checker, or for each of its URLs or hosts. A script has `script_timeout` unless it names its own.
pub fn read(
    kind: Kind,
    block: &Statement,
    mut settings: Settings,
    script_timeout: Duration,
    notes: &mut Notes,
) -> Result<Vec<(Check, Line)>, Problem> {
    let line = &block.line;
    block.at_most(0, notes);
    let (mut common, own) = common(kind, block, &mut settings, notes)?;
    let kinds = match kind {
        Kind::Tcp => vec![CheckKind::Tcp],
        Kind::Ping => {
            common.port = None;
            vec![CheckKind::Ping]
        }
        Kind::Dns => vec![dns(line, &own, notes)?],
        Kind::Udp => Vec::from_iter(udp(line, &own, notes)?),
        Kind::Misc => {
            common.timing.timeout = misc_timeout(block, &own, script_timeout, notes)?;
            Vec::from_iter(misc(block, &own, notes)?)
        }
        Kind::Smtp => return smtp(line, &own, common, &settings, notes),
        Kind::Http | Kind::Https => {
            // keepalived does not verify certificates either.
            let tls = if kind == Kind::Https { Some(&Tls::Unverified) } else { None };
            let urls = http::read(block, &own, settings.host.as_deref(), tls, notes)?;
            return Ok(urls
                .into_iter()
                .map(|(kind, line)| (Check { kind, ..common.clone() }, line))
                .collect());
        }
    };
    Ok(kinds.into_iter().map(|kind| (Check { kind, ..common.clone() }, line.clone())).collect())
}

/// A `tcp` check with the block's target and timing, and the lines that are particular to its kind.
fn common<'a>(
    kind: Kind,
    block: &'a Statement,
    settings: &mut Settings,
    notes: &mut Notes,
) -> Result<(Check, Vec<&'a Statement>), Problem> {
    let (keywords, mut address, mut port, mut own) = (kind.keywords(), None, None, Vec::new());
    for statement in block.body(notes) {
        match statement.keyword.as_str() {
            "nb_get_retry" if !keywords.contains(&"nb_get_retry") => {
                statement.ignore("only HTTP_GET and SSL_GET have it; the keyword here is retry", notes);
            }
            keyword if !keywords.contains(&keyword) => statement.unknown(&keywords, notes),
            "connect_ip" => match statement.value(notes)?.parse() {
                Ok(ip) => address = Some(ip),
                Err(_) => statement.ignore("it is not an IP address", notes),
            },
            "connect_port" => {
                let number = statement.number(1..=u16::MAX.into(), Suffix::IsDropped, notes)?;
                port = number.and_then(|it| NonZeroU16::new(it as u16)).or(port);
            }
            "retry" | "nb_get_retry" => settings.take_retries(statement, notes)?,
            "bindto" | "bind_if" | "bind_port" | "fwmark" => {
                notes.left_out(&statement.line, "checks come from the balancer's own address, with no mark");
            }
            "log_all_failures" => notes.left_out(&statement.line, "lb logs only changes of health"),
            _ if settings.take(statement, notes)? => {}
            _ => own.push(statement),
        }
    }
    Ok((Check { kind: CheckKind::Tcp, address, port, timing: kind.timing(settings) }, own))
}

fn find<'a>(own: &[&'a Statement], keyword: &str) -> Option<&'a Statement> {
    own.iter().rev().find(|it| it.keyword == keyword).copied()
}

/// keepalived checks the real server, and each `host` beside it.
fn smtp(
    line: &Line,
    own: &[&Statement],
    server: Check,
    settings: &Settings,
    notes: &mut Notes,
) -> Result<Vec<(Check, Line)>, Problem> {
    notes.changed(line, "becomes a tcp check that waits for the greeting 220, and sends no HELO");
    let mut checks = vec![(server, line.clone())];
    for host in own.iter().filter(|it| it.keyword == "host") {
        checks.push((common(Kind::Tcp, host, &mut settings.clone(), notes)?.0, host.line.clone()));
    }
    for (check, _) in &mut checks {
        check.kind = CheckKind::TcpExchange(Exchange { send: Vec::new(), expect: b"220".to_vec() });
    }
    Ok(checks)
}

fn dns(line: &Line, own: &[&Statement], notes: &mut Notes) -> Result<CheckKind, Problem> {
    let mut check = DnsCheck { query: None, record: RecordType::SOA };
    for statement in own {
        let word = statement.value(notes)?;
        if statement.keyword == "type" {
            match word.to_ascii_uppercase().parse() {
                Ok(record) => check.record = record,
                Err(_) => statement.ignore("it knows no such type", notes),
            }
        } else if word != "." {
            let invalid = |_| {
                statement
                    .line
                    .fail(format!("{} is not a DNS name", Quoted(word)), "write one such as example.com")
            };
            check.query = Some(Name::from_utf8(word).map_err(invalid)?);
        }
    }
    match find(own, "name") {
        Some(name) if check.query.is_some() => {
            let unless = if find(own, "type").is_some() {
                ""
            } else {
                "; that is SOA, so for a host's name set record = \"A\""
            };
            notes.changed(&name.line, format!("lb also wants a record of this type in the answer{unless}"));
        }
        _ => notes.changed(line, "with no name to ask for, lb takes a refusal as an answer too"),
    }
    Ok(CheckKind::Dns(check))
}

fn udp(line: &Line, own: &[&Statement], notes: &mut Notes) -> Result<Option<CheckKind>, Problem> {
    let Some(reply) = find(own, "require_reply") else {
        notes.left_out(line, "it passes on silence, and lb's udp check needs a reply");
        return Ok(None);
    };
    let invalid =
        |it: &Statement| it.line.fail("this is not hexadecimal", "write two hex digits for each byte");
    let send =
        find(own, "payload").map(|it| bytes(it).ok_or_else(|| invalid(it))).transpose()?.unwrap_or_default();
    let expect = bytes(reply).unwrap_or_else(|| {
        notes.changed(&reply.line, "any reply will do: lb has no wildcards");
        Vec::new()
    });
    if !expect.is_empty() {
        notes.changed(&reply.line, "lb looks for these bytes anywhere in the reply");
    }
    for limit in own.iter().filter(|it| it.keyword.ends_with("_reply_length")) {
        notes.left_out(&limit.line, "lb takes a reply of any length");
    }
    Ok(Some(CheckKind::Udp(Exchange { send, expect })))
}

/// A digit that is left over at the end of a word is a byte by itself.
fn bytes(statement: &Statement) -> Option<Vec<u8>> {
    let pairs = statement.arguments.iter().flat_map(|word| word.as_bytes().chunks(2));
    pairs.map(|pair| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok()).collect()
}

fn misc_timeout(
    block: &Statement,
    own: &[&Statement],
    default: Duration,
    notes: &mut Notes,
) -> Result<Duration, Problem> {
    if let Some(statement) = find(own, "misc_timeout")
        && let Some(seconds @ 1..) = statement.number(0..=u32::MAX, Suffix::IsDropped, notes)?
    {
        return Ok(settings::within(Duration::from_secs(seconds.into()), LONGEST_TIMEOUT, statement, notes));
    }
    if default > LONGEST_TIMEOUT {
        notes.changed(&block.line, "its timeout, which is delay_loop, becomes lb's limit of 1m");
    }
    Ok(default.min(LONGEST_TIMEOUT))
}

fn misc(block: &Statement, own: &[&Statement], notes: &mut Notes) -> Result<Option<CheckKind>, Problem> {
    let Some(path) = find(own, "misc_path") else {
        block.ignore("it has no misc_path", notes);
        return Ok(None);
    };
    let Some(command) = script::command(path, notes)? else { return Ok(None) };
    let mut statuses = vec![0..=0];
    if let Some(dynamic) = find(own, "misc_dynamic") {
        notes.changed(&dynamic.line, "an exit status of 2 or more passes, but sets no weight");
        statuses.push(2..=255);
    }
    if let Some(user) = find(own, "user") {
        notes.left_out(&user.line, script::ONE_USER);
    }
    Ok(Some(CheckKind::Exec(ExecCheck { command, statuses })))
}
