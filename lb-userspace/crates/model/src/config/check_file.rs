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

use super::file::read_at_once;
use super::node::{Node, Parsed, Section};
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
pub(super) fn checks(node: Node, folder: &Path) -> Parsed<Vec<Check>> {
    let items = node.items();
    if !(1..=MAX_CHECKS).contains(&items.len()) {
        let problem = Problem::new(format!("check must list 1 to {MAX_CHECKS} checks"));
        return Err(node.fail(problem.help("for no checks, write check = \"none\"")));
    }
    let mut checks = Vec::new();
    for &item in &items {
        match check(item, folder)? {
            Some(check) => checks.push(check),
            None if items.len() == 1 => {}
            None => {
                let problem = Problem::new("\"none\" cannot be listed beside other checks");
                return Err(item.fail(problem.help("remove it, or the others")));
            }
        }
    }
    Ok(checks)
}

fn check(node: Node, folder: &Path) -> Parsed<Option<Check>> {
    let no_keys = toml::de::DeTable::new();
    let section = if node.is_text() { Section::root(&no_keys) } else { node.section()? };
    let named = if node.is_text() { Some(node) } else { section.node("kind") };
    let word = named.map_or(Ok("syn"), Node::text)?;
    let Some((word, own_keys)) = KINDS.into_iter().find(|(known, _)| known.eq_ignore_ascii_case(word.trim()))
    else {
        return Err(named.unwrap_or(node).fail(Problem::unknown(
            "kind of check",
            word,
            &KINDS.map(|(word, _)| word),
        )));
    };
    if word == "none" {
        return section.only(&["kind"]).map(|_| None);
    }
    section.only(&[&COMMON_KEYS, own_keys].concat())?;
    let kind = match word {
        "syn" => CheckKind::Syn,
        "tcp" => CheckKind::Tcp,
        "http" => CheckKind::Http(http(section, None)?),
        "https" => CheckKind::Http(http(section, Some(tls(section, folder)?))?),
        "dns" => CheckKind::Dns(dns(section)?),
        _ => CheckKind::Udp(UdpCheck {
            send: payload(section, "send", "send_hex")?,
            expect: payload(section, "expect", "expect_hex")?,
        }),
    };
    let port = section.get("port", |n| n.number(1..=65_535))?.and_then(NonZeroU16::new);
    Ok(Some(Check { kind, port, timing: timing(section)? }))
}

fn timing(section: Section) -> Parsed<Timing> {
    let defaults = Timing::default();
    let span = |key, most| section.get(key, |n| n.duration(Duration::from_millis(10)..=most));
    let count = |key| section.get(key, |n| n.number(1..=255)).map(|count| count.and_then(NonZeroU8::new));
    Ok(Timing {
        interval: span("interval", Duration::from_hours(1))?.unwrap_or(defaults.interval),
        timeout: span("timeout", Duration::from_mins(1))?.unwrap_or(defaults.timeout),
        rise: count("rise")?.unwrap_or(defaults.rise),
        fall: count("fall")?.unwrap_or(defaults.fall),
    })
}

fn valid_text(node: Node, is_valid: impl Fn(&str) -> bool, what: &str, help: &str) -> Parsed<String> {
    let text = node.text()?.trim();
    if is_valid(text) {
        return Ok(text.to_owned());
    }
    Err(node.fail(Problem::new(format!("{} is not {what}", Quoted(text))).help(help)))
}

fn http(section: Section, tls: Option<Tls>) -> Parsed<HttpCheck> {
    let is_path = |path: &str| path.starts_with('/') && path.parse::<PathAndQuery>().is_ok();
    let is_host = |host: &str| {
        let name = |authority: Authority| authority.host().trim_matches(['[', ']']).to_owned();
        let name = host.parse().map(name).unwrap_or_default();
        !host.contains('@') && rustls::pki_types::ServerName::try_from(name).is_ok()
    };
    let path =
        section.get("path", |n| valid_text(n, is_path, "a URL path", "start it with / and escape spaces"))?;
    let host =
        section.get("host", |n| valid_text(n, is_host, "a host name", "write one such as example.com"))?;
    let mut statuses = section.items("status").into_iter().map(status).collect::<Parsed<Vec<_>>>()?;
    if statuses.is_empty() {
        statuses.push(200..=399);
    }
    Ok(HttpCheck { path: path.unwrap_or_else(|| "/".to_owned()), host, statuses, tls })
}

fn status(node: Node) -> Parsed<RangeInclusive<u16>> {
    if !node.is_text() {
        return node.number(100..=599).map(|status| status..=status);
    }
    let text = node.text()?;
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    match (first.trim().parse(), last.trim().parse()) {
        (Ok(first @ 100..), Ok(last @ ..=599)) if first <= last => Ok(first..=last),
        _ => Err(node.fail(
            Problem::new(format!("{} is not an HTTP status", Quoted(text)))
                .help("write 200, a range such as \"200-299\", or a list of them"),
        )),
    }
}

fn tls(section: Section, folder: &Path) -> Parsed<Tls> {
    let verify = section.get("verify", Node::flag)?.unwrap_or(true);
    let Some(node) = section.node("ca_file") else {
        return Ok(if verify { Tls::SystemRoots } else { Tls::Unverified });
    };
    if !verify {
        return Err(
            node.fail(Problem::new("ca_file does nothing with verify = false").help("remove one of the two"))
        );
    }
    let path = folder.join(node.text()?);
    let path = std::path::absolute(&path).unwrap_or(path);
    let pem = read_at_once(&path).map_err(|problem| node.fail(problem))?;
    let certificates: Vec<_> = CertificateDer::pem_slice_iter(pem.as_bytes()).flatten().collect();
    if RootCertStore::empty().add_parsable_certificates(certificates.clone()).0 == 0 {
        let problem = Problem::new(format!("{} holds no certificate", path.display()));
        return Err(
            node.fail(problem.help("give the PEM file of the CA that signed the backends' certificates"))
        );
    }
    Ok(Tls::CaFile {
        path,
        certificates: certificates.iter().map(|certificate| certificate.to_vec()).collect(),
    })
}

fn dns(section: Section) -> Parsed<DnsCheck> {
    let query = section.get("query", |node| {
        let text = node.text()?.trim();
        let problem = || {
            Problem::new(format!("{} is not a DNS name", Quoted(text))).help("write one such as example.com")
        };
        let mut name = Name::from_utf8(text).map_err(|_| node.fail(problem()))?;
        name.set_fqdn(true);
        Ok(name)
    })?;
    let record = section.get("record", |node| {
        let text = node.text()?;
        let problem =
            || Problem::unknown("record type", text, &["A", "AAAA", "MX", "NS", "PTR", "SOA", "SRV", "TXT"]);
        text.trim().to_ascii_uppercase().parse().map_err(|_| node.fail(problem()))
    })?;
    let record = record.unwrap_or(if query.is_some() { RecordType::A } else { RecordType::NS });
    Ok(DnsCheck { query, record })
}

fn payload<'a>(section: Section<'a>, key: &'a str, hex_key: &'a str) -> Parsed<Vec<u8>> {
    let (node, bytes) = match (section.node(key), section.node(hex_key)) {
        (None, None) => return Ok(Vec::new()),
        (Some(node), None) => (node, node.text()?.as_bytes().to_vec()),
        (None, Some(node)) => {
            let digits: String = node.text()?.split_whitespace().collect();
            let problem = || {
                Problem::new(format!("{hex_key} is not hexadecimal"))
                    .help("write two hex digits for each byte")
            };
            (node, hex::decode(digits).map_err(|_| node.fail(problem()))?)
        }
        (Some(_), Some(node)) => {
            return Err(
                node.fail(Problem::new(format!("both {key} and {hex_key} are given")).help("keep one"))
            );
        }
    };
    if bytes.len() > MAX_DATAGRAM {
        return Err(node.fail(
            Problem::new(format!("{key} is too long")).help(format!("use at most {MAX_DATAGRAM} bytes")),
        ));
    }
    Ok(bytes)
}
