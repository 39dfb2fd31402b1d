//! The programs behind the fast path. Each has a slot in a program array, and is reached by a tail call.

/// Slots for stages in the program array.
pub const STAGE_SLOTS: u32 = 32;
/// The array's last slot, which holds the program of `--next`.
pub const NEXT_SLOT: u32 = STAGE_SLOTS;

macro_rules! stages {
    ($($(#[$doc:meta])* $variant:ident $program:literal $feature:ident,)*) => {
        #[repr(u32)]
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Stage {
            $($(#[$doc])* $variant,)*
        }

        impl Stage {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            /// Its name in the object.
            pub fn program(self) -> &'static str {
                match self { $(Self::$variant => $program,)* }
            }

            pub fn feature(self) -> Feature {
                match self { $(Self::$variant => Feature::$feature,)* }
            }
        }
    };
}

/// Stages that are loaded together. The slots of a feature that is off are empty.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Feature {
    /// Always on.
    Core,
    Nat,
    /// For services that pick, or have peers.
    Pick,
    /// For lists, client rates and wide prefixes.
    Guard,
    Trace,
    DropLog,
}

// A stage comes before those that call it, as far as that can be, and the daemon fills the slots in this order.
stages! {
    /// Answers with a reset or "too big", or hands the packet to the daemon to split.
    Reply "lb_reply" Core,
    /// Sends a packet of any shape to its backend.
    Forward "lb_forward" Core,
    /// Sends a GUE packet with the list of its slot's earlier owners.
    SecondChance "lb_chance" Core,
    /// Applies the queued notes that `Flush` left over.
    FlushMisses "lb_flush_misses" Core,
    /// Applies the CPU's queued notes to the flow table.
    Flush "lb_flush" Core,
    /// Picks the backend by the flow table.
    Flows "lb_flows" Core,
    /// Parses IP options, extension headers, fragments, ICMP errors and frames in several buffers.
    Shapes "lb_shapes" Core,
    /// The fast path again, for frames with a VLAN tag.
    Tagged "lb_tagged" Core,
    /// Translates an ICMP error and the packet that it quotes.
    NatRewriteError "lb_nat_error" Nat,
    /// Translates a packet by its record, and sends it on.
    NatRewrite "lb_nat_rewrite" Nat,
    /// Stores the record of a new flow whose port is fixed.
    NatInsert "lb_nat_insert" Nat,
    /// Picks a source address and port for a new flow.
    NatAllocate "lb_nat_allocate" Nat,
    /// Finds the record that a datagram has with the backend picked for it.
    NatPerPacket "lb_nat_packet" Nat,
    /// Finds the record of a datagram's later fragment.
    NatFragment "lb_nat_fragment" Nat,
    /// Sends a reply that has no record to the peer that gives out its port.
    NatRelay "lb_nat_relay" Nat,
    /// Finds a packet's record.
    Nat "lb_nat" Nat,
    /// Notes that a client has finished a handshake, for persistence.
    Confirm "lb_confirm" Pick,
    /// Enters a new flow with the backend picked for it.
    Place "lb_place" Pick,
    /// Picks among a service's candidates.
    Scan "lb_scan" Pick,
    /// Picks a new flow's backend.
    Pick "lb_pick" Pick,
    /// Finds an unknown flow's backend by its QUIC connection id.
    QuicPick "lb_quic_pick" Pick,
    /// Learns the connection id of a flow that has its backend.
    QuicFollow "lb_quic_follow" Pick,
    /// Gives the host a packet that another balancer has sent it.
    FromPeer "lb_from_peer" Pick,
    /// The fast path again, for services whose flows go by their entries.
    ByEntry "lb_by_entry" Pick,
    /// Charges a new flow to its client.
    Rate "lb_rate" Guard,
    /// Holds a parsed packet against the lists.
    Admit "lb_admit" Guard,
    /// The fast path again, with the lists and the wide prefixes.
    Guarded "lb_guarded" Guard,
    /// Reports a traced packet with its verdict.
    TraceReport "lb_trace_report" Trace,
    /// Copies a frame before it is changed.
    TraceCapture "lb_trace_copy" Trace,
    LogDrop "lb_log_drop" DropLog,
}

const _: () = assert!(Stage::ALL.len() <= STAGE_SLOTS as usize);
