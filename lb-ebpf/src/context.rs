//! All that passes through a tail call, and how a stage says what comes next.

use core::cell::Cell;
use core::marker::PhantomData;

use bytemuck::Zeroable;
use lb_common::backend::BackendId;
use lb_common::counters::DropReason;
use lb_common::cpu::ContextRoom;
use lb_common::flow::{Address, Flow, Ports, Protocol};
use lb_common::nat::Side;
use lb_common::path::entropy;
use lb_common::rules::FlowEvent;
use lb_common::service::{Service, ServiceId};
use lb_common::stage::Stage;
use lb_common::table::Slot;

use crate::bpf::frame::Frame;
use crate::packet::checksum::{self, Sum};
use crate::packet::ethernet::{TAGGED, UNTAGGED};
use crate::packet::ip::{Fragment, IpFamily, Layout, MAX_HEADERS_LEN};
use crate::packet::parse::{Kind, Parsed};
use crate::packet::plain::Plain;
use crate::packet::transport::{self, TCP, UDP};
use crate::packet::tunnel::Inner;
use crate::packet::verdict::Verdict;
use crate::tables::cpu::Cpu;
use crate::tables::nat::records::NatRecord;
use crate::tables::services::{IngressInterface, Roles};
use crate::tables::slow_path;

/// How a stage ends: with a verdict, or by naming the next stage. It is one word, which LLVM keeps in one register.
#[derive(Clone, Copy, PartialEq, Eq, Zeroable)]
pub struct Step(u32);

/// An error drops the packet.
pub type Outcome = Result<Step, DropReason>;

impl Step {
    pub const PASS: Self = Self::done(Verdict::PASS);
    /// Above the bits of any verdict.
    const FIRST_STAGE: u32 = 1 << 16;

    #[inline(always)]
    pub const fn done(verdict: Verdict) -> Self {
        Self(verdict.bits())
    }

    #[inline(always)]
    pub const fn next(stage: Stage) -> Self {
        Self(Self::FIRST_STAGE + stage as u32)
    }

    #[inline(always)]
    pub fn of(outcome: Outcome) -> Self {
        outcome.unwrap_or_else(|reason| Self::done(Verdict::dropped(reason)))
    }

    /// None if it names a stage.
    #[inline(always)]
    pub fn verdict(self) -> Option<Verdict> {
        if self.0 < Self::FIRST_STAGE { Some(Verdict::from_bits(self.0)) } else { None }
    }
}

/// What earlier stages have found out about the packet in hand. A field means something only once a stage has set it for
/// this packet; its comment says which stages do.
#[repr(C)]
#[derive(Zeroable)]
pub struct Context {
    /// The fast path or `Shapes`, as for the next three.
    pub packet: Packet,
    pub ingress: Cell<IngressInterface>,
    /// Of the packet's destination.
    pub roles: Cell<Roles>,
    service: Cell<u16>,
    /// The stage that picks the backend.
    pub backend: Cell<BackendId>,
    /// The stage that calls `SecondChance`.
    pub slot: Cell<Slot>,
    /// The stage that calls `Pick`: not zero for a SYN that is to make no entry.
    pub is_flood: Cell<u32>,
    /// The same stage sets it to zero, and `QuicPick` to one if the packet itself names the backend.
    pub is_named: Cell<u32>,
    /// The stage that calls `Reply`, `TraceReport` or `LogDrop`.
    verdict: Cell<u32>,
    /// The stage that calls `Flush`.
    pub after_flush: Cell<Step>,
    /// The same stage sets it to zero. From then on it has a bit for the index of each note that is left to apply.
    pub missed_notes: Cell<u32>,
    /// The stage that refuses a packet as too big: what its path can carry.
    pub mtu: Cell<u32>,
    pub nat: Nat,
    pub trace: Trace,
}

const _: () = assert!(size_of::<Context>() <= size_of::<ContextRoom>());

impl Context {
    #[inline(always)]
    pub fn of(cpu: Cpu) -> &'static Self {
        // SAFETY: the room is large enough and aligned. Only this CPU touches it, and XDP programs do not nest. All its
        // fields are cells of plain numbers, so any bytes are a `Context`, and no reference to a number can be made.
        unsafe { &*cpu.context_room().raw().cast() }
    }

    #[inline(always)]
    pub fn service(&self) -> Option<ServiceId> {
        ServiceId::new(self.service.get())
    }

    #[inline(always)]
    pub fn set_service(&self, id: Option<ServiceId>) {
        self.service.set(id.map_or(0, |id| id.index() as u16));
    }

    /// Has the queue flushed, and then goes on with `step`.
    #[inline(always)]
    pub fn flush_before(&self, step: Step) -> Step {
        self.after_flush.set(step);
        self.missed_notes.set(0);
        Step::next(Stage::Flush)
    }

    /// Has a backend picked for a new flow.
    #[inline(always)]
    pub fn pick(&self, service: Service, is_flood: bool) -> Step {
        self.is_flood.set(is_flood.into());
        self.is_named.set(0);
        Step::next(if service.by_quic_id() { Stage::QuicPick } else { Stage::Pick })
    }

    /// Whether a new flow must go to `Rate` now. A QUIC flow may belong to an established connection, so `QuicPick` decides.
    #[inline(always)]
    pub fn must_charge(&self, service: Service) -> bool {
        self.roles.get().is_rated() && !service.by_quic_id()
    }

    /// The stage that must see a client's packet before any table does, if there is one. A SYN is charged at once, so
    /// that one over the rate uses up nothing else.
    #[inline(always)]
    pub fn guard(&self) -> Option<Step> {
        let roles = self.roles.get();
        if roles.is_guarded() {
            Some(Step::next(Stage::Admit))
        } else if roles.is_rated() && self.packet.event() == FlowEvent::OPEN {
            Some(Step::next(Stage::Rate))
        } else {
            None
        }
    }

    #[inline(always)]
    pub fn verdict(&self) -> Verdict {
        Verdict::from_bits(self.verdict.get())
    }

    #[inline(always)]
    pub fn set_verdict(&self, verdict: Verdict) {
        self.verdict.set(verdict.bits());
    }

    /// Refuses the packet, and answers it if that is allowed.
    #[inline(always)]
    pub fn refuse(&self, reason: DropReason) -> Step {
        self.set_verdict(Verdict::dropped(reason));
        Step::next(Stage::Reply)
    }
}

/// By halves, as in `Ptr<Address>`.
#[repr(transparent)]
#[derive(Zeroable)]
pub struct AddressCell([Cell<u64>; 2]);

impl AddressCell {
    #[inline(always)]
    pub fn get(&self) -> Address {
        Address::from_halves([self.0[0].get(), self.0[1].get()])
    }

    #[inline(always)]
    pub fn set(&self, address: &Address) {
        self.0[0].set(address.halves()[0]);
        self.0[1].set(address.halves()[1]);
    }
}

/// A packet that has been parsed.
#[repr(C)]
#[derive(Zeroable)]
pub struct Packet {
    client: AddressCell,
    vip: AddressCell,
    // These fill one word, which the fast path stores at once.
    version: Cell<u8>,
    is_tagged: Cell<u8>,
    protocol: Cell<u8>,
    fragment: Cell<Fragment>,
    kind: Cell<Kind>,
    unused: Cell<u8>,
    headers_len: Cell<u16>,

    ports: Cell<Ports>,
    len: Cell<u32>,
    event: Cell<FlowEvent>,
    // Only `Shapes` sets these, as they are for fragments and errors.
    quoted_headers_len: Cell<u16>,
    datagram: Cell<u32>,
    source: AddressCell,
}

impl Packet {
    #[inline(always)]
    pub fn set_plain<Ip: IpFamily, const OFFSET: usize>(&self, packet: Plain<Ip, OFFSET>, flow: &Flow) {
        let (protocol, headers_len) =
            (if flow.protocol == Protocol::Tcp { TCP } else { UDP }, Ip::HEADER_LEN as u32);
        let layout =
            Layout { len: packet.len, headers_len, datagram: 0, protocol, fragment: Fragment::WHOLE };
        self.set::<Ip>(OFFSET, &layout, Kind::FLOW, flow, packet.event);
    }

    #[inline(always)]
    pub fn set_parsed<Ip: IpFamily>(&self, offset: usize, parsed: &Parsed) {
        self.set::<Ip>(offset, &parsed.layout, parsed.kind, &parsed.flow(), parsed.event);
        self.quoted_headers_len.set(parsed.quoted_headers_len as u16);
        self.datagram.set(parsed.layout.datagram);
    }

    /// The source in its own IP header.
    #[inline(always)]
    pub fn set_source(&self, source: &Address) {
        self.source.set(source);
    }

    /// For a fragment or an error.
    #[inline(always)]
    pub fn source(&self) -> Address {
        self.source.get()
    }

    #[inline(always)]
    fn set<Ip: IpFamily>(&self, offset: usize, layout: &Layout, kind: Kind, flow: &Flow, event: FlowEvent) {
        self.client.set(&flow.client);
        self.vip.set(&flow.vip);
        self.version.set(Ip::VERSION);
        self.is_tagged.set((offset == TAGGED).into());
        self.protocol.set(layout.protocol);
        self.fragment.set(layout.fragment);
        self.kind.set(kind);
        self.unused.set(0);
        self.headers_len.set(layout.headers_len as u16);
        self.ports.set(flow.ports);
        self.len.set(layout.len);
        self.event.set(event);
    }

    #[inline(always)]
    pub fn is_ipv4(&self) -> bool {
        self.version.get() == 4
    }

    /// Where its IP header starts.
    #[inline(always)]
    pub fn offset(&self) -> usize {
        UNTAGGED + (TAGGED - UNTAGGED) * usize::from(self.is_tagged.get() & 1)
    }

    /// Of its IP headers, with options and extensions.
    #[inline(always)]
    pub fn headers_len(&self) -> u32 {
        u32::from(self.headers_len.get()) & MAX_HEADERS_LEN
    }

    /// Where its IP headers end.
    #[inline(always)]
    pub fn transport(&self) -> usize {
        self.offset() + self.headers_len() as usize
    }

    #[inline(always)]
    pub fn quoted_headers_len(&self) -> usize {
        (u32::from(self.quoted_headers_len.get()) & MAX_HEADERS_LEN) as usize
    }

    #[inline(always)]
    pub fn len(&self) -> u32 {
        self.len.get()
    }

    /// The number of what follows its IP headers.
    #[inline(always)]
    pub fn protocol(&self) -> u8 {
        self.protocol.get()
    }

    #[inline(always)]
    pub fn fragment(&self) -> Fragment {
        self.fragment.get()
    }

    #[inline(always)]
    pub fn kind(&self) -> Kind {
        self.kind.get()
    }

    #[inline(always)]
    pub fn event(&self) -> FlowEvent {
        self.event.get()
    }

    /// The flow that it belongs to, or is an error about.
    #[inline(always)]
    pub fn flow(&self) -> Flow {
        Flow {
            client: self.client.get(),
            vip: self.vip.get(),
            ports: self.ports.get(),
            protocol: self.event().protocol(),
        }
    }

    /// What a fragment has in common with the rest of its datagram, with the datagram's id in place of ports.
    #[inline(always)]
    pub fn datagram(&self) -> Flow {
        Flow {
            client: self.source.get(),
            vip: self.vip.get(),
            ports: Ports(self.datagram.get()),
            protocol: Protocol::Udp,
        }
    }

    #[inline(always)]
    pub fn in_family<Ip: IpFamily>(&self) -> PacketOf<'_, Ip> {
        PacketOf(self, PhantomData)
    }
}

/// Calls a function with the packet's family as its last type argument.
macro_rules! by_family {
    ($packet:expr, $function:ident $(::<$first:ty>)? ($($argument:expr),*)) => {
        if $packet.is_ipv4() {
            $function::<$($first,)? $crate::packet::ipv4::Ipv4>($($argument),*)
        } else {
            $function::<$($first,)? $crate::packet::ipv6::Ipv6>($($argument),*)
        }
    };
}
pub(crate) use by_family;

/// A packet whose family is known, to put in a tunnel.
pub struct PacketOf<'a, Ip>(&'a Packet, PhantomData<Ip>);

impl<Ip: IpFamily> Inner for PacketOf<'_, Ip> {
    type Ip = Ip;

    #[inline(always)]
    fn offset(&self) -> usize {
        self.0.offset()
    }

    #[inline(always)]
    fn len(&self) -> u32 {
        self.0.len()
    }

    /// All of a datagram's fragments take one way through a tunnel.
    #[inline(always)]
    fn entropy(&self, _: &Frame) -> Result<u32, DropReason> {
        Ok(entropy(&if self.0.fragment() == Fragment::WHOLE { self.0.flow() } else { self.0.datagram() }))
    }

    #[inline(always)]
    fn sum(&self, frame: &Frame) -> Result<Sum, DropReason> {
        let packet = self.0;
        let is_plain = packet.fragment() == Fragment::WHOLE && packet.headers_len() == Ip::HEADER_LEN as u32;
        let room = packet.len().wrapping_sub(Ip::HEADER_LEN as u32);
        if is_plain && transport::is_self_checked(frame, packet.protocol(), packet.transport(), room) {
            frame.get(packet.offset()).map(Ip::sum_of_plain).ok_or(DropReason::Truncated)
        } else {
            checksum::of_frame(frame, packet.offset(), packet.len(), slow_path::checksum_room()?)
        }
    }
}

/// What NAT's stages pass on.
#[repr(C)]
#[derive(Zeroable)]
pub struct Nat {
    /// `NatAllocate`: the backend's address and the NAT source, for a record that is yet to be stored.
    backend_address: AddressCell,
    source: AddressCell,
    reply_ports: Cell<Ports>,
    /// `Nat` begins it.
    pub search: PortSearch,
    /// The stage that calls `NatRewrite` or `NatRewriteError`.
    record: Cell<u32>,
    uses: Cell<u32>,
    is_reply: Cell<u32>,
}

impl Nat {
    /// The new flow as its backend will answer it.
    #[inline(always)]
    pub fn reply(&self, protocol: Protocol) -> Flow {
        Flow {
            client: self.backend_address.get(),
            vip: self.source.get(),
            ports: self.reply_ports.get(),
            protocol,
        }
    }

    #[inline(always)]
    pub fn set_reply(&self, reply: &Flow) {
        self.backend_address.set(&reply.client);
        self.source.set(&reply.vip);
        self.reply_ports.set(reply.ports);
    }

    /// Fails if another flow has taken the record since.
    #[inline(always)]
    pub fn record(&self) -> Result<NatRecord, DropReason> {
        let record = NatRecord::open(self.record.get())?;
        if record.state.uses() == self.uses.get() { Ok(record) } else { Err(DropReason::NatUnknownFlow) }
    }

    /// Who sent the packet.
    #[inline(always)]
    pub fn side(&self) -> Side {
        if self.is_reply.get() == 0 { Side::Client } else { Side::Backend }
    }

    #[inline(always)]
    pub fn set_record(&self, record: NatRecord, side: Side) {
        self.record.set(record.number);
        self.uses.set(record.state.uses());
        self.is_reply.set(side as u32);
    }
}

/// How far a new flow has come in its search for a port.
#[repr(C)]
#[derive(Zeroable)]
pub struct PortSearch {
    /// The ports that it has tried, and those it has lost to other CPUs.
    pub tries: Cell<u32>,
    pub races: Cell<u32>,
    /// Not zero once the table has had no free place for a displaced record.
    pub is_table_full: Cell<u32>,
    /// The greatest `ReclaimRank` that was in its way, above the number of that try.
    pub best: Cell<u32>,
    /// The tries that a handshake in progress was in the way of.
    pub handshakes: Cell<u32>,
}

impl PortSearch {
    #[inline(always)]
    pub fn begin(&self) {
        self.tries.set(0);
        self.races.set(0);
        self.is_table_full.set(0);
        self.best.set(0);
        self.handshakes.set(0);
    }
}

/// Whose packet it is, for `lb trace`.
#[repr(C)]
#[derive(Zeroable)]
pub struct Trace {
    /// `Shapes` and NAT's rewrites set this and the next.
    pub client: AddressCell,
    /// As in `lb_common::trace::Record`. Zero if the packet is not the balancer's.
    pub role: Cell<u32>,
    /// Not zero from when `Shapes` finds tracing on until the packet is reported.
    pub is_traced: Cell<u32>,
}
