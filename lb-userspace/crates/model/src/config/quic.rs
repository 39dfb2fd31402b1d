//! The keys of `affinity = "quic"`: where a QUIC-LB server puts its id, and each backend's id.

use std::fmt;
use std::sync::Arc;

use lb_common::flow::Protocol;
use lb_common::quic::{IdLayout, MAX_ID_LEN};
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::export::number;
use super::field::{Field, Parsed, TextOr, missing};
use super::schema::QuicLbKeys;
use super::validate::Part;
use super::{Affinity, Service};
use crate::problem::{Problem, Quoted};

/// The plaintext form of draft-ietf-quic-load-balancers. Lengths are in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct QuicLb {
    pub config_id: u8,
    pub server_id_length: u8,
    pub nonce_length: u8,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ServerId(Arc<[u8]>);

impl QuicLb {
    pub(super) fn read(Field { key, offset, value: keys }: Field<QuicLbKeys>) -> Parsed<Self> {
        let lacks = |name, example| missing(&key, offset, name, example);
        // The draft keeps config id 7 for ids that name no server.
        let config_id = keys.config_id.ok_or_else(|| lacks("config_id", "0"))?.number(0..=6)?;
        let server_id_length: u8 =
            keys.server_id_length.ok_or_else(|| lacks("server_id_length", "3"))?.number(1..=15)?;
        let room = i64::from(MAX_ID_LEN) - 1 - i64::from(server_id_length);
        let nonce_length = keys.nonce_length.ok_or_else(|| lacks("nonce_length", "4"))?.number(4..=room)?;
        Ok(Self { config_id, server_id_length, nonce_length })
    }

    pub(super) fn keys(self) -> QuicLbKeys {
        QuicLbKeys {
            config_id: Some(number(self.config_id)),
            server_id_length: Some(number(self.server_id_length)),
            nonce_length: Some(number(self.nonce_length)),
        }
    }

    pub fn layout(self) -> IdLayout {
        let Self { config_id, server_id_length, nonce_length } = self;
        IdLayout { config_id, server_id_len: server_id_length, nonce_len: nonce_length, padding: 0 }
    }
}

impl fmt::Display for QuicLb {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "config {}, ids of 1+{}+{} bytes", self.config_id, self.server_id_length, self.nonce_length)
    }
}

impl ServerId {
    /// Hex digits in quotes, or a number, which is stored big-endian.
    pub(super) fn read(field: Field<TextOr<i64>>, quic_lb: Option<QuicLb>) -> Parsed<Self> {
        let Some(length) = quic_lb.map(|it| usize::from(it.server_id_length)) else {
            let help = "remove it, or give the service quic_lb = { config_id = 0, server_id_length = 3, nonce_length = 4 }";
            return Err(field.fail(Problem::new("server_id does nothing without quic_lb").help(help)));
        };
        match field.value {
            TextOr::Other(number) => {
                let most = if length < 8 { (1 << (8 * length)) - 1 } else { i64::MAX - 1 };
                Ok(Self(number.number::<u128>(0..=most)?.to_be_bytes()[16 - length..].into()))
            }
            TextOr::Text(text) => {
                let digits = text.value.trim().trim_start_matches("0x").replace(':', "");
                let is_hex = digits.len() == 2 * length && digits.chars().all(|it| it.is_ascii_hexdigit());
                match u128::from_str_radix(&digits, 16) {
                    Ok(number) if is_hex => Ok(Self(number.to_be_bytes()[16 - length..].into())),
                    _ => Err(text.fail(
                        Problem::new(format!(
                            "{} is not a server id of server_id_length = {length}",
                            Quoted(&text.value)
                        ))
                        .help(format!("write {} hex digits in quotes, or a number", 2 * length)),
                    )),
                }
            }
        }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Display for ServerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

impl Service {
    /// The first contradiction among these keys, with its place.
    pub(super) fn quic_flaw(&self) -> Option<(Part, Problem)> {
        let name = &self.name;
        let flaw = |part, error: String, help: &str| Some((part, Problem::new(error).help(help)));
        if self.affinity != Affinity::Quic {
            self.quic_lb?;
            let error = format!("quic_lb does nothing in service {name}");
            return flaw(Part::Key("quic_lb"), error, "remove it, or set affinity = \"quic\"");
        }
        if self.vips.iter().any(|vip| vip.protocol == Protocol::Tcp) {
            let error = format!("service {name} cannot have affinity = \"quic\" for TCP");
            return flaw(
                Part::Key("affinity"),
                error,
                "add /udp to its VIPs, or give the TCP VIPs a service of their own",
            );
        }
        if self.persistence.is_some() {
            let error = format!("service {name} cannot have both persistence and affinity = \"quic\"");
            return flaw(Part::Key("persistence"), error, "remove one of the two");
        }
        let mut owners = FxHashMap::default();
        for (index, backend) in self.backends.iter().enumerate() {
            if let Some(id) = &backend.server_id
                && let Some(other) = owners.insert(id, backend.address)
            {
                let error = format!("backends {other} and {} have the same server_id, {id}", backend.address);
                return flaw(Part::Item("backends", index), error, "give each server an id of its own");
            }
        }
        None
    }

    pub(super) fn quic_warning(&self) -> Option<String> {
        self.quic_lb?;
        let backend = self.backends.iter().find(|backend| backend.server_id.is_none())?;
        Some(format!(
            "service {}: backend {} has no server_id, so QUIC-LB cannot route to it; give it one in the config file",
            self.name, backend.address
        ))
    }
}
