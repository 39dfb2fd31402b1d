//! Reads the `check` key of a service or a backend.

use std::net::IpAddr;
use std::num::{NonZeroU8, NonZeroU16};
use std::ops::RangeInclusive;
use std::path::Path;
use std::time::Duration;

use hickory_proto::rr::{Name, RecordType};
use hyper::http::uri::{Authority, PathAndQuery};
use rustls::RootCertStore;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use super::disk::read_at_once;
use super::field::{Field, List, Located, Parsed, TextOr, each, missing, optional};
use super::node::Node;
use super::schema::CheckKeys;
use super::{
    Check, CheckKind, CommandLine, DnsCheck, Exchange, ExecCheck, GrpcCheck, HttpCheck, Timing, Tls, parse_ip,
};
use crate::problem::{Problem, Quoted};

const COMMON_KEYS: [&str; 7] = ["kind", "address", "interval", "retry_interval", "timeout", "rise", "fall"];
const KINDS: [(&str, &[&str]); 10] = [
    ("syn", &["port"]),
    ("tcp", &["port", "send", "send_hex", "expect", "expect_hex"]),
    ("http", &["port", "path", "host", "status", "expect", "expect_hex", "digest"]),
    ("https", &["port", "path", "host", "status", "expect", "expect_hex", "digest", "verify", "ca_file"]),
    ("grpc", &["port", "service", "host", "tls", "verify", "ca_file"]),
    ("dns", &["port", "query", "record"]),
    ("udp", &["port", "send", "send_hex", "expect", "expect_hex"]),
    ("ping", &[]),
    ("exec", &["port", "command", "status"]),
    ("none", &[]),
];
const MAX_CHECKS: usize = 16;
/// It fits one datagram on any path.
const MAX_PAYLOAD: usize = 1200;

type Keys = List<TextOr<Box<CheckKeys>>>;

/// The `check` of `table`. Empty for `"none"`.
pub(super) fn read(list: Option<Keys>, table: Node, folder: &Path) -> Parsed<Option<Vec<Check>>> {
    list.zip(table.child("check")).map(|(list, node)| checks(list, node, folder)).transpose()
}

fn checks(list: Keys, node: Node, folder: &Path) -> Parsed<Vec<Check>> {
    let items = node.items();
    if !(1..=MAX_CHECKS).contains(&items.len()) {
        let problem = Problem::new(format!("check must list 1 to {MAX_CHECKS} checks"));
        return Err(Located(node.offset(), problem.help("for no checks, write check = \"none\"")));
    }
    let mut checks = Vec::new();
    for (keys, &item) in list.into_iter().zip(&items) {
        match check(keys.value, item, folder)? {
            Some(check) => checks.push(check),
            None if items.len() == 1 => {}
            None => {
                let problem = Problem::new("\"none\" cannot be listed beside other checks");
                return Err(Located(item.offset(), problem.help("remove it, or the others")));
            }
        }
    }
    Ok(checks)
}

fn check(check: TextOr<Box<CheckKeys>>, node: Node, folder: &Path) -> Parsed<Option<Check>> {
    let mut keys = match check {
        TextOr::Text(kind) => CheckKeys { kind: Some(kind), ..CheckKeys::default() },
        TextOr::Other(table) => *table.value,
    };
    let kind = keys.kind.take().unwrap_or_else(|| Field::new("syn".into()));
    let Some((word, own_keys)) =
        KINDS.into_iter().find(|(known, _)| known.eq_ignore_ascii_case(kind.value.trim()))
    else {
        return Err(kind.fail(Problem::unknown("kind of check", &kind.value, &KINDS.map(|(word, _)| word))));
    };
    if word == "none" {
        return node.only(&["kind"]).map(|()| None);
    }
    node.only(&[&COMMON_KEYS, own_keys].concat())?;
    let port = optional(keys.port.take(), |it| it.number(1..=65_535))?.and_then(NonZeroU16::new);
    let address = optional(keys.address.take(), address)?;
    let timing = timing(&mut keys)?;
    let kind = match word {
        "syn" => CheckKind::Syn,
        "tcp" => match exchange(&keys)? {
            Exchange { send, expect } if send.is_empty() && expect.is_empty() => CheckKind::Tcp,
            exchange => CheckKind::TcpExchange(exchange),
        },
        "http" => CheckKind::Http(http(keys, None)?),
        "https" => {
            let tls = tls(&keys, folder)?;
            CheckKind::Http(http(keys, Some(tls))?)
        }
        "grpc" => CheckKind::Grpc(grpc(keys, folder)?),
        "dns" => CheckKind::Dns(dns(keys)?),
        "udp" => CheckKind::Udp(exchange(&keys)?),
        "ping" => CheckKind::Ping,
        _ => CheckKind::Exec(exec(keys, node)?),
    };
    Ok(Some(Check { kind, address, port, timing }))
}

/// Unlike a backend, a check may have a loopback address, to ask a monitor on this host.
fn address(field: &Field<String>) -> Parsed<IpAddr> {
    match field.value.trim().trim_matches(['[', ']']).parse::<IpAddr>().map(|ip| ip.to_canonical()) {
        Ok(ip) if ip.is_loopback() => Ok(ip),
        _ => parse_ip(&field.value).map_err(|problem| field.fail(problem)),
    }
}

fn timing(keys: &mut CheckKeys) -> Parsed<Timing> {
    let (defaults, shortest) = (Timing::default(), Duration::from_millis(10));
    let count = |key| optional(key, |it| it.number(1..=255)).map(|count| count.and_then(NonZeroU8::new));
    let interval = |key| optional(key, |it| it.duration(shortest..=Duration::from_hours(1)));
    let fall = count(keys.fall.take())?.unwrap_or(defaults.fall);
    if let Some(field) = &keys.retry_interval
        && fall.get() == 1
    {
        let problem = Problem::new("retry_interval does nothing with fall = 1, which allows no retry");
        return Err(field.fail(problem.help("remove it, or raise fall")));
    }
    Ok(Timing {
        interval: interval(keys.interval.take())?.unwrap_or(defaults.interval),
        retry_interval: interval(keys.retry_interval.take())?,
        timeout: optional(keys.timeout.take(), |it| it.duration(shortest..=Duration::from_mins(1)))?
            .unwrap_or(defaults.timeout),
        rise: count(keys.rise.take())?.unwrap_or(defaults.rise),
        fall,
    })
}

fn valid_text(
    field: &Field<String>,
    is_valid: impl Fn(&str) -> bool,
    what: &str,
    help: &str,
) -> Parsed<String> {
    let text = field.value.trim();
    if is_valid(text) {
        return Ok(text.to_owned());
    }
    Err(field.fail(Problem::new(format!("{} is not {what}", Quoted(text))).help(help)))
}

fn host(field: &Field<String>) -> Parsed<String> {
    let is_host = |host: &str| {
        let name = |authority: Authority| authority.host().trim_matches(['[', ']']).to_owned();
        let name = host.parse().map(name).unwrap_or_default();
        !host.contains('@') && rustls::pki_types::ServerName::try_from(name).is_ok()
    };
    valid_text(field, is_host, "a host name", "write one such as example.com")
}

fn http(keys: CheckKeys, tls: Option<Tls>) -> Parsed<HttpCheck> {
    let is_path = |path: &str| path.starts_with('/') && path.parse::<PathAndQuery>().is_ok();
    let path =
        optional(keys.path, |it| valid_text(it, is_path, "a URL path", "start it with / and escape spaces"))?;
    let host = optional(keys.host, host)?;
    let help = "write 200, a range such as \"200-299\", or a list of them";
    let mut statuses = each(keys.status, |it| status(it.value, 100..=599, "an HTTP status", help))?;
    if statuses.is_empty() {
        statuses.push(200..=399);
    }
    Ok(HttpCheck {
        path: path.unwrap_or_else(|| "/".to_owned()),
        host,
        statuses,
        expect: payload("expect", keys.expect.as_ref(), keys.expect_hex.as_ref())?,
        digest: optional(keys.digest, digest)?,
        tls,
    })
}

fn digest(field: &Field<String>) -> Parsed<[u8; 16]> {
    hex::FromHex::from_hex(field.value.trim()).map_err(|_| {
        let problem = Problem::new(format!("{} is not an MD5 sum", Quoted(&field.value)));
        field.fail(problem.help("write the 32 hex digits that `curl -s URL | md5sum` prints"))
    })
}

fn status(
    status: TextOr<i64>,
    valid: RangeInclusive<u16>,
    what: &str,
    help: &str,
) -> Parsed<RangeInclusive<u16>> {
    let field = match status {
        TextOr::Text(field) => field,
        TextOr::Other(number) => {
            let status = number.number(i64::from(*valid.start())..=i64::from(*valid.end()))?;
            return Ok(status..=status);
        }
    };
    let text = &field.value;
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    match (first.trim().parse(), last.trim().parse()) {
        (Ok(first), Ok(last)) if valid.contains(&first) && valid.contains(&last) && first <= last => {
            Ok(first..=last)
        }
        _ => Err(field.fail(Problem::new(format!("{} is not {what}", Quoted(text))).help(help))),
    }
}

fn grpc(keys: CheckKeys, folder: &Path) -> Parsed<GrpcCheck> {
    let has_tls = keys.tls.as_ref().is_some_and(|it| it.value);
    let trust_key = keys.verify.as_ref().map(|it| (&it.key, it.offset));
    if let Some((key, offset)) = trust_key.or(keys.ca_file.as_ref().map(|it| (&it.key, it.offset)))
        && !has_tls
    {
        let problem = Problem::new(format!("{key} does nothing without TLS"));
        return Err(Located(offset, problem.help("remove it, or set tls = true")));
    }
    let tls = if has_tls { Some(tls(&keys, folder)?) } else { None };
    let is_name = |name: &str| name.len() <= MAX_PAYLOAD && !name.contains(char::is_control);
    let service = optional(keys.service, |it| {
        valid_text(it, is_name, "the name of a gRPC service", "write one such as shop.v1.Orders")
    })?;
    Ok(GrpcCheck { service: service.unwrap_or_default(), host: optional(keys.host, host)?, tls })
}

fn exec(keys: CheckKeys, node: Node) -> Parsed<ExecCheck> {
    let Some((words, words_node)) = keys.command.zip(node.child("command")) else {
        return Err(missing("exec check", node.offset(), "command", "[\"program\", \"argument\"]"));
    };
    let help = "write 0, a range such as \"0-1\", or a list of them";
    let mut statuses = each(keys.status, |it| status(it.value, 0..=255, "an exit status", help))?;
    if statuses.is_empty() {
        statuses.push(0..=0);
    }
    Ok(ExecCheck { command: CommandLine::read(words, words_node)?, statuses })
}

fn tls(keys: &CheckKeys, folder: &Path) -> Parsed<Tls> {
    let verify = keys.verify.as_ref().is_none_or(|it| it.value);
    let Some(field) = &keys.ca_file else {
        return Ok(if verify { Tls::SystemRoots } else { Tls::Unverified });
    };
    if !verify {
        return Err(field
            .fail(Problem::new("ca_file does nothing with verify = false").help("remove one of the two")));
    }
    let path = folder.join(&field.value);
    let path = std::path::absolute(&path).unwrap_or(path);
    let pem = read_at_once(&path).map_err(|problem| field.fail(problem))?;
    let certificates: Vec<_> = CertificateDer::pem_slice_iter(pem.as_bytes()).flatten().collect();
    if RootCertStore::empty().add_parsable_certificates(certificates.clone()).0 == 0 {
        let problem = Problem::new(format!("{} holds no certificate", path.display()));
        return Err(
            field.fail(problem.help("give the PEM file of the CA that signed the backends' certificates"))
        );
    }
    Ok(Tls::CaFile {
        path,
        certificates: certificates.iter().map(|certificate| certificate.to_vec()).collect(),
    })
}

fn dns(keys: CheckKeys) -> Parsed<DnsCheck> {
    let query = optional(keys.query, |field| {
        let text = field.value.trim();
        let problem = || {
            Problem::new(format!("{} is not a DNS name", Quoted(text))).help("write one such as example.com")
        };
        let mut name = Name::from_utf8(text).map_err(|_| field.fail(problem()))?;
        name.set_fqdn(true);
        Ok(name)
    })?;
    let record = optional(keys.record, |field| {
        let text = &field.value;
        let problem =
            || Problem::unknown("record type", text, &["A", "AAAA", "MX", "NS", "PTR", "SOA", "SRV", "TXT"]);
        text.trim().to_ascii_uppercase().parse().map_err(|_| field.fail(problem()))
    })?;
    let record = record.unwrap_or(if query.is_some() { RecordType::A } else { RecordType::NS });
    Ok(DnsCheck { query, record })
}

fn exchange(keys: &CheckKeys) -> Parsed<Exchange> {
    Ok(Exchange {
        send: payload("send", keys.send.as_ref(), keys.send_hex.as_ref())?,
        expect: payload("expect", keys.expect.as_ref(), keys.expect_hex.as_ref())?,
    })
}

fn payload(key: &str, text: Option<&Field<String>>, hex: Option<&Field<String>>) -> Parsed<Vec<u8>> {
    let hex_key = format!("{key}_hex");
    let (field, bytes) = match (text, hex) {
        (None, None) => return Ok(Vec::new()),
        (Some(field), None) => (field, field.value.as_bytes().to_vec()),
        (None, Some(field)) => {
            let digits: String = field.value.split_whitespace().collect();
            let problem = || {
                Problem::new(format!("{hex_key} is not hexadecimal"))
                    .help("write two hex digits for each byte")
            };
            (field, hex::decode(digits).map_err(|_| field.fail(problem()))?)
        }
        (Some(_), Some(field)) => {
            return Err(
                field.fail(Problem::new(format!("both {key} and {hex_key} are given")).help("keep one"))
            );
        }
    };
    if bytes.len() > MAX_PAYLOAD {
        return Err(field.fail(
            Problem::new(format!("{key} is too long")).help(format!("use at most {MAX_PAYLOAD} bytes")),
        ));
    }
    Ok(bytes)
}
