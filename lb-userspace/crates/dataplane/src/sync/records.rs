//! The records that peers exchange. They go over the wire as they lie in memory, so they must be the same in every release
//! that has this version of the protocol. Each names its backend by the sender's id.

use bytemuck::{Pod, Zeroable};
use lb_common::backend::MAX_BACKENDS;
use lb_common::clock::{MAX_TIMEOUT, Seconds, Time};
use lb_common::flow::{Address, Flow, Ports, Protocol};
use lb_common::nat::{Progress, Translation};
use lb_common::persistence::Digest;
use lb_common::quic::{MAX_ID_LEN, MIN_ID_LEN, id_len};

const _: () = assert!(cfg!(target_endian = "little"));
const _: () =
    assert!(size_of::<FlowRecord>() == 44 && size_of::<NatRecord>() == 76 && size_of::<ClientRecord>() == 16);

/// A longer silence is sent as this one. A flow is idle by then whatever its timeout, and the clock has not wrapped.
const MAX_AGE: Seconds = Seconds(MAX_TIMEOUT.0 + 24 * 3600);

#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct Flags(u8);

impl Flags {
    pub const UDP: Self = Self(1);
    /// A packet has just given it this state. Other records come from scans.
    pub const NEWS: Self = Self(2);
    /// That packet was the flow's first.
    pub const OPENED: Self = Self(4);
    pub const QUIC_ID: Self = Self(8);
    pub const ESTABLISHED: Self = Self(16);

    pub fn with(self, flag: Self, is_set: bool) -> Self {
        Self(self.0 | (flag.0 * u8::from(is_set)))
    }

    pub fn has(self, flag: Self) -> bool {
        self.0 & flag.0 != 0
    }

    fn protocol(self) -> Protocol {
        if self.has(Self::UDP) { Protocol::Udp } else { Protocol::Tcp }
    }
}

/// The time since a flow's last packet. Nodes share no clock.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Age(Seconds);

impl Age {
    pub fn of(last_packet: Time, now: Time) -> Self {
        // An entry may be dated ahead, and its service's timeout may have been lowered.
        Self(if last_packet.since(now) <= MAX_TIMEOUT {
            Seconds(0)
        } else {
            now.since(last_packet).min(MAX_AGE)
        })
    }

    pub fn last_packet(self, now: Time) -> Time {
        now.before(self.0)
    }

    /// By how many seconds its last packet came after the other's.
    pub fn lead_over(self, other: Self) -> i64 {
        i64::from(other.0.0) - i64::from(self.0.0)
    }
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct FlowRecord {
    pub(super) client: Address,
    pub(super) vip: Address,
    pub(super) ports: Ports,
    pub(super) age: Age,
    pub(super) backend: u16,
    /// An `entry::State`.
    pub(super) state: u8,
    pub(super) flags: Flags,
}

impl FlowRecord {
    pub(super) fn flow(&self) -> Flow {
        Flow { client: self.client, vip: self.vip, ports: self.ports, protocol: self.flags.protocol() }
    }

    fn is_valid(&self) -> bool {
        let states = if self.flags.has(Flags::UDP) { 1..=2 } else { 0..=3 };
        usize::from(self.backend) < MAX_BACKENDS && self.age.0 <= MAX_AGE && states.contains(&self.state)
    }
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct NatRecord {
    pub(super) translation: Translation,
    pub(super) expected: u32,
    pub(super) age: Age,
    /// Where the client's packets come from.
    pub(super) last_hop: [u8; 6],
    pub(super) vlan: u16,
    pub(super) backend: u16,
    pub(super) progress: Progress,
    pub(super) flags: Flags,
}

impl NatRecord {
    pub(super) fn flow(&self) -> Flow {
        let Translation { client, vip, ports, .. } = self.translation;
        Flow { client, vip, ports, protocol: self.flags.protocol() }
    }

    fn is_valid(&self) -> bool {
        usize::from(self.backend) < MAX_BACKENDS && self.age.0 <= MAX_AGE
    }
}

/// A remembered client, or a QUIC id.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct ClientRecord {
    pub(super) digest: Digest,
    pub(super) remaining: Seconds,
    pub(super) backend: u16,
    pub(super) flags: Flags,
    pub(super) padding: u8,
}

impl ClientRecord {
    fn is_valid(&self) -> bool {
        usize::from(self.backend) < MAX_BACKENDS
            && (!self.flags.has(Flags::QUIC_ID) || (MIN_ID_LEN..=MAX_ID_LEN).contains(&id_len(self.digest)))
    }
}

#[derive(Clone, Debug, Default)]
pub struct Batch {
    pub(super) flows: Vec<FlowRecord>,
    pub(super) nat: Vec<NatRecord>,
    pub(super) clients: Vec<ClientRecord>,
}

impl Batch {
    /// The records that a batch is sent with at most.
    pub const FULL: usize = 2048;

    pub fn len(&self) -> usize {
        self.flows.len() + self.nat.len() + self.clients.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The flows, the NAT records and the clients.
    pub fn as_bytes(&self) -> [&[u8]; 3] {
        [
            bytemuck::cast_slice(&self.flows),
            bytemuck::cast_slice(&self.nat),
            bytemuck::cast_slice(&self.clients),
        ]
    }

    /// None unless they are whole records, each with possible values.
    pub fn from_bytes([flows, nat, clients]: [&[u8]; 3]) -> Option<Self> {
        fn parse<T: Pod>(bytes: &[u8], is_valid: fn(&T) -> bool) -> Option<Vec<T>> {
            if !bytes.len().is_multiple_of(size_of::<T>()) {
                return None;
            }
            Some(bytemuck::pod_collect_to_vec(bytes)).filter(|records: &Vec<T>| records.iter().all(is_valid))
        }
        Some(Self {
            flows: parse(flows, FlowRecord::is_valid)?,
            nat: parse(nat, NatRecord::is_valid)?,
            clients: parse(clients, ClientRecord::is_valid)?,
        })
    }
}
