//! The messages of version 1. Each is four bytes of length and a Protocol Buffers `Envelope`.
//!
//! A node skips the fields and messages that it does not know, so those can be added within a version.

use std::net::IpAddr;
use std::num::NonZeroU16;

use lb_common::backend::MAX_BACKENDS;
use lb_common::nat::MAX_SOURCES;
use lb_dataplane::SlotSet;
use lb_dataplane::sync::{Batch, SyncedService};
use lb_model::config::{BackendAddress, PortRange, ServiceName, SyncKey};
use lb_model::plan::Claim;
use prost::Message as _;
use prost::bytes::{Buf, Bytes, BytesMut};

use super::failure::Failure;
use super::peer::Services;

/// Enough for a service with every backend.
const MAX_LEN: usize = 1 << 20;

#[derive(Clone, PartialEq, prost::Message)]
struct Envelope {
    #[prost(oneof = "Message", tags = "1, 2, 3, 4, 5, 6, 7, 8, 9, 10")]
    message: Option<Message>,
}

#[derive(Clone, PartialEq, prost::Oneof)]
pub enum Message {
    /// The first, each way.
    #[prost(message, tag = "1")]
    Hello(Hello),
    /// Each way, after the hello and whenever the sender's keys change.
    #[prost(message, tag = "2")]
    Proofs(Proofs),

    // From the subscriber.
    #[prost(message, tag = "3")]
    Table(Table),
    #[prost(message, tag = "4")]
    Request(Request),
    #[prost(message, tag = "5")]
    Ack(Ack),
    #[prost(message, tag = "10")]
    Served(Served),

    // From the publisher.
    /// A snapshot begins.
    #[prost(message, tag = "6")]
    Snapshot(()),
    #[prost(message, tag = "7")]
    Backends(Backends),
    #[prost(message, tag = "8")]
    Records(Records),
    #[prost(message, tag = "9")]
    Mark(Mark),
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Hello {
    /// That of the sender's data path, which outlasts a restart of its daemon.
    #[prost(string, tag = "1")]
    pub node: String,
}

/// One for each key that the sender has.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Proofs {
    #[prost(bytes = "vec", repeated, tag = "1")]
    pub proofs: Vec<Vec<u8>>,
}

/// The subscriber has a new lookup table for a service.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Table {
    #[prost(string, tag = "1")]
    service: String,
    #[prost(fixed64, tag = "2")]
    pub digest: u64,
    /// A bit for each slot that has had another owner since its last. Empty if any may have.
    #[prost(bytes = "vec", tag = "3")]
    moved: Vec<u8>,
}

/// All the subscriber's services.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Served {
    /// The [`SyncedService::identity`] of each.
    #[prost(fixed64, repeated, tag = "1")]
    pub identities: Vec<u64>,
}

/// Asks for a mark once all has been sent that the subscriber's tables so far need.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Request {
    #[prost(uint64, tag = "1")]
    pub serial: u64,
    #[prost(bool, tag = "2")]
    pub wants_snapshot: bool,
    #[prost(bytes = "vec", repeated, tag = "3")]
    nat_sources: Vec<Vec<u8>>,
    /// The first port above the last, or zero: in IPv4, and in IPv6.
    #[prost(fixed32, repeated, tag = "4")]
    nat_ports: Vec<u32>,
}

/// The subscriber has entered all that came before a mark.
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub struct Ack {
    #[prost(uint64, tag = "1")]
    pub serial: u64,
    /// The records that it could not keep since the last snapshot began.
    #[prost(uint64, tag = "2")]
    pub unplaced: u64,
}

/// What the ids of a service's backends stand for in the records that follow.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Backends {
    #[prost(string, tag = "1")]
    service: String,
    #[prost(message, repeated, tag = "2")]
    backends: Vec<Backend>,
}

#[derive(Clone, PartialEq, prost::Message)]
struct Backend {
    #[prost(uint32, tag = "1")]
    id: u32,
    #[prost(bytes = "vec", tag = "2")]
    ip: Vec<u8>,
    #[prost(uint32, tag = "3")]
    port: u32,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Records {
    #[prost(bytes = "bytes", tag = "1")]
    flows: Bytes,
    #[prost(bytes = "bytes", tag = "2")]
    nat: Bytes,
    #[prost(bytes = "bytes", tag = "3")]
    clients: Bytes,
}

/// A place in the stream, and a heartbeat.
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub struct Mark {
    #[prost(uint64, tag = "1")]
    pub serial: u64,
    /// The last request for which all has been sent.
    #[prost(uint64, tag = "2")]
    pub answers: u64,
    /// The seconds since the publisher last forwarded a packet of a flow that it may not have sent.
    #[prost(uint32, optional, tag = "3")]
    pub quiet_seconds: Option<u32>,
}

impl Message {
    pub fn frame(self) -> Bytes {
        let envelope = Envelope { message: Some(self) };
        let len = envelope.encoded_len();
        let mut frame = Vec::with_capacity(4 + len);
        frame.extend((len as u32).to_le_bytes());
        envelope.encode_raw(&mut frame);
        frame.into()
    }

    /// Takes the first message out of what has been read. None until that is whole.
    pub fn take(buffer: &mut BytesMut) -> Result<Option<Self>, Failure> {
        while let Some(&prefix) = buffer.first_chunk() {
            let len = u32::from_le_bytes(prefix) as usize;
            if len > MAX_LEN {
                return Err(Failure::malformed("a message is too long"));
            }
            if buffer.len() < prefix.len() + len {
                break;
            }
            buffer.advance(prefix.len());
            let envelope = Envelope::decode(buffer.split_to(len).freeze()).map_err(Failure::malformed)?;
            if envelope.message.is_some() {
                return Ok(envelope.message);
            }
        }
        Ok(None)
    }
}

fn octets(ip: IpAddr) -> Vec<u8> {
    match ip {
        IpAddr::V4(ip) => ip.octets().into(),
        IpAddr::V6(ip) => ip.octets().into(),
    }
}

fn ip_of(octets: &[u8]) -> Option<IpAddr> {
    <[u8; 4]>::try_from(octets)
        .map(IpAddr::from)
        .or_else(|_| <[u8; 16]>::try_from(octets).map(IpAddr::from))
        .ok()
}

fn name_of(text: &str) -> Result<ServiceName, Failure> {
    text.parse().map_err(|_| Failure::malformed("a service has an impossible name"))
}

impl Proofs {
    pub fn parse(self) -> Result<Vec<Vec<u8>>, Failure> {
        if self.proofs.len() > SyncKey::MAX {
            Err(Failure::malformed("it has too many keys"))
        } else {
            Ok(self.proofs)
        }
    }
}

impl Table {
    pub fn new(service: &SyncedService, moved: Option<&SlotSet>) -> Self {
        let moved = moved.map(|slots| slots.as_bytes().to_vec()).unwrap_or_default();
        Self { service: service.name.to_string(), digest: service.table, moved }
    }

    pub fn parse(&self) -> Result<(ServiceName, Option<SlotSet>), Failure> {
        let moved = SlotSet::from_bytes(&self.moved);
        if moved.is_none() && !self.moved.is_empty() {
            return Err(Failure::malformed("a table has another number of slots"));
        }
        Ok((name_of(&self.service)?, moved))
    }
}

impl Served {
    pub fn new(services: &Services) -> Self {
        Self { identities: services.values().map(|service| service.identity).collect() }
    }
}

impl Request {
    pub fn new(serial: u64, wants_snapshot: bool, claim: &Claim) -> Self {
        let word = |ports: PortRange| u32::from(ports.first) << 16 | u32::from(ports.last);
        Self {
            serial,
            wants_snapshot,
            nat_sources: claim.sources.iter().copied().map(octets).collect(),
            nat_ports: claim.ports.map(|ports| ports.map_or(0, word)).into(),
        }
    }

    pub fn claim(&self) -> Result<Claim, Failure> {
        let sources: Option<_> = self.nat_sources.iter().map(|octets| ip_of(octets)).collect();
        let sources = sources.filter(|_| self.nat_sources.len() <= 2 * MAX_SOURCES);
        let ports = [0, 1].map(|family| {
            let word = self.nat_ports.get(family)?;
            Some(PortRange { first: (word >> 16) as u16, last: *word as u16 })
                .filter(|it| (1..=it.last).contains(&it.first))
        });
        Ok(Claim {
            sources: sources.ok_or_else(|| Failure::malformed("its nat_sources are impossible"))?,
            ports,
        })
    }
}

impl Backends {
    pub fn new(service: &SyncedService) -> Self {
        let backends = service.backends.iter().map(|&(id, BackendAddress { ip, port })| Backend {
            id: id.index() as u32,
            ip: octets(ip),
            port: port.map_or(0, NonZeroU16::get).into(),
        });
        Self { service: service.name.to_string(), backends: backends.collect() }
    }

    pub fn parse(&self) -> Result<(ServiceName, Vec<(u16, BackendAddress)>), Failure> {
        let parse = |Backend { id, ip, port }: &Backend| {
            // It may become a backend here, so it must be one that the config could name.
            let ip = lb_model::config::parse_ip(&ip_of(ip)?.to_string()).ok()?;
            let id = u16::try_from(*id).ok().filter(|&id| usize::from(id) < MAX_BACKENDS)?;
            Some((id, BackendAddress { ip, port: NonZeroU16::new((*port).try_into().ok()?) }))
        };
        let backends: Option<_> = self.backends.iter().map(parse).collect();
        Ok((name_of(&self.service)?, backends.ok_or_else(|| Failure::malformed("a backend is impossible"))?))
    }
}

impl Records {
    pub fn new(batch: &Batch) -> Self {
        let [flows, nat, clients] = batch.as_bytes().map(Bytes::copy_from_slice);
        Self { flows, nat, clients }
    }

    pub fn parse(&self) -> Result<Batch, Failure> {
        let batch = Batch::from_bytes([&self.flows, &self.nat, &self.clients]);
        batch.ok_or_else(|| Failure::malformed("a record is impossible"))
    }
}

#[cfg(test)]
mod tests;
