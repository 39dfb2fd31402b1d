//! Writes the `check` key of a service or a backend.

use std::ops::RangeInclusive;

use super::export::{duration, number, unless, word};
use super::field::{Field, List, TextOr};
use super::schema::CheckKeys;
use super::{Check, CheckKind, Exchange, Tls};

pub(super) fn checks(checks: &[Check]) -> List<TextOr<Box<CheckKeys>>> {
    if checks.is_empty() {
        return vec![Field::new(TextOr::Text(word("none")))];
    }
    checks.iter().map(|it| Field::new(TextOr::Other(Field::new(check(it))))).collect()
}

/// As text if it is some, or else in hex.
fn payload(bytes: &[u8]) -> (Option<Field<String>>, Option<Field<String>>) {
    match str::from_utf8(bytes) {
        Ok(text) => (Some(word(text)), None),
        Err(_) => (None, Some(word(hex::encode(bytes)))),
    }
}

fn payload_if_any(bytes: &[u8]) -> (Option<Field<String>>, Option<Field<String>>) {
    if bytes.is_empty() { (None, None) } else { payload(bytes) }
}

fn statuses(ranges: &[RangeInclusive<u16>]) -> List<TextOr<i64>> {
    let statuses = ranges.iter().map(|range| match (*range.start(), *range.end()) {
        (first, last) if first == last => TextOr::Other(number(first)),
        (first, last) => TextOr::Text(word(format!("{first}-{last}"))),
    });
    statuses.map(Field::new).collect()
}

fn add_trust(keys: &mut CheckKeys, tls: Option<&Tls>) {
    match tls {
        Some(Tls::CaFile { path, .. }) => keys.ca_file = Some(word(path.display())),
        Some(Tls::Unverified) => keys.verify = Some(Field::new(false)),
        Some(Tls::SystemRoots) | None => {}
    }
}

fn check(check: &Check) -> Box<CheckKeys> {
    let mut keys = Box::new(CheckKeys {
        kind: Some(word(check.kind.word())),
        address: check.address.map(word),
        port: check.port.map(|port| number(port.get())),
        interval: Some(duration(check.timing.interval)),
        retry_interval: check.timing.retry_interval.map(duration),
        timeout: Some(duration(check.timing.timeout)),
        rise: Some(number(check.timing.rise.get())),
        fall: Some(number(check.timing.fall.get())),
        ..CheckKeys::default()
    });
    match &check.kind {
        CheckKind::Syn | CheckKind::Tcp | CheckKind::Ping => {}
        CheckKind::TcpExchange(Exchange { send, expect }) => {
            (keys.send, keys.send_hex) = payload_if_any(send);
            (keys.expect, keys.expect_hex) = payload_if_any(expect);
        }
        CheckKind::Http(http) => {
            (keys.path, keys.host) = (Some(word(&http.path)), http.host.as_ref().map(word));
            keys.status = Some(statuses(&http.statuses));
            (keys.expect, keys.expect_hex) = payload_if_any(&http.expect);
            keys.digest = http.digest.map(hex::encode).map(word);
            add_trust(&mut keys, http.tls.as_ref());
        }
        CheckKind::Grpc(grpc) => {
            keys.service = unless(&"", grpc.service.as_str()).map(word);
            keys.host = grpc.host.as_ref().map(word);
            keys.tls = unless(&false, grpc.tls.is_some()).map(Field::new);
            add_trust(&mut keys, grpc.tls.as_ref());
        }
        CheckKind::Dns(dns) => {
            (keys.query, keys.record) = (dns.query.as_ref().map(word), Some(word(dns.record)));
        }
        CheckKind::Udp(Exchange { send, expect }) => {
            (keys.send, keys.send_hex) = payload(send);
            (keys.expect, keys.expect_hex) = payload(expect);
        }
        CheckKind::Exec(exec) => {
            keys.command = Some(exec.command.words());
            if exec.statuses != [0..=0] {
                keys.status = Some(statuses(&exec.statuses));
            }
        }
    }
    keys
}
