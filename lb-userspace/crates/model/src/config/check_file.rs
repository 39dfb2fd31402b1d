//! Reads the `check` key of a service.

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
use super::field::{Field, List, Located, Parsed, TextOr, each, optional};
use super::node::Node;
use super::schema::CheckKeys;
use super::{Check, CheckKind, DnsCheck, HttpCheck, Timing, Tls, UdpCheck};
use crate::problem::{Problem, Quoted};

const COMMON_KEYS: [&str; 6] = ["kind", "port", "interval", "timeout", "rise", "fall"];
const KINDS: [(&str, &[&str]); 7] = [
    ("syn", &[]),
    ("tcp", &[]),
    ("http", &["path", "host", "status"]),
    ("https", &["path", "host", "status", "verify", "ca_file"]),
    ("dns", &["query", "record"]),
    ("udp", &["send", "send_hex", "expect", "expect_hex"]),
    ("none", &[]),
];
const MAX_CHECKS: usize = 16;
const MAX_DATAGRAM: usize = 1200;

/// Empty for `"none"`.
pub(super) fn checks(list: List<TextOr<Box<CheckKeys>>>, node: Node, folder: &Path) -> Parsed<Vec<Check>> {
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
    let timing = timing(&mut keys)?;
    let kind = match word {
        "syn" => CheckKind::Syn,
        "tcp" => CheckKind::Tcp,
        "http" => CheckKind::Http(http(keys, None)?),
        "https" => {
            let tls = tls(&keys, folder)?;
            CheckKind::Http(http(keys, Some(tls))?)
        }
        "dns" => CheckKind::Dns(dns(keys)?),
        _ => CheckKind::Udp(UdpCheck {
            send: payload("send", keys.send.as_ref(), keys.send_hex.as_ref())?,
            expect: payload("expect", keys.expect.as_ref(), keys.expect_hex.as_ref())?,
        }),
    };
    Ok(Some(Check { kind, port, timing }))
}

fn timing(keys: &mut CheckKeys) -> Parsed<Timing> {
    let (defaults, shortest) = (Timing::default(), Duration::from_millis(10));
    let count = |key| optional(key, |it| it.number(1..=255)).map(|count| count.and_then(NonZeroU8::new));
    Ok(Timing {
        interval: optional(keys.interval.take(), |it| it.duration(shortest..=Duration::from_hours(1)))?
            .unwrap_or(defaults.interval),
        timeout: optional(keys.timeout.take(), |it| it.duration(shortest..=Duration::from_mins(1)))?
            .unwrap_or(defaults.timeout),
        rise: count(keys.rise.take())?.unwrap_or(defaults.rise),
        fall: count(keys.fall.take())?.unwrap_or(defaults.fall),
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

fn http(keys: CheckKeys, tls: Option<Tls>) -> Parsed<HttpCheck> {
    let is_path = |path: &str| path.starts_with('/') && path.parse::<PathAndQuery>().is_ok();
    let is_host = |host: &str| {
        let name = |authority: Authority| authority.host().trim_matches(['[', ']']).to_owned();
        let name = host.parse().map(name).unwrap_or_default();
        !host.contains('@') && rustls::pki_types::ServerName::try_from(name).is_ok()
    };
    let path =
        optional(keys.path, |it| valid_text(it, is_path, "a URL path", "start it with / and escape spaces"))?;
    let host =
        optional(keys.host, |it| valid_text(it, is_host, "a host name", "write one such as example.com"))?;
    let mut statuses = each(keys.status, |it| status(it.value))?;
    if statuses.is_empty() {
        statuses.push(200..=399);
    }
    Ok(HttpCheck { path: path.unwrap_or_else(|| "/".to_owned()), host, statuses, tls })
}

fn status(status: TextOr<i64>) -> Parsed<RangeInclusive<u16>> {
    let field = match status {
        TextOr::Text(field) => field,
        TextOr::Other(number) => return number.number(100..=599).map(|status| status..=status),
    };
    let text = &field.value;
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    match (first.trim().parse(), last.trim().parse()) {
        (Ok(first @ 100..), Ok(last @ ..=599)) if first <= last => Ok(first..=last),
        _ => Err(field.fail(
            Problem::new(format!("{} is not an HTTP status", Quoted(text)))
                .help("write 200, a range such as \"200-299\", or a list of them"),
        )),
    }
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
    if bytes.len() > MAX_DATAGRAM {
        return Err(field.fail(
            Problem::new(format!("{key} is too long")).help(format!("use at most {MAX_DATAGRAM} bytes")),
        ));
    }
    Ok(bytes)
}
