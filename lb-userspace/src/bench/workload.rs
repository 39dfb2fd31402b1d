//! The kinds of traffic that `lb bench costs` times.

use anyhow::Result;
use lb_common::bench::PORTS;

use super::subject::Lb;
use super::traffic::{MAX_FLOWS, Segment, Traffic};

/// Fresh flows in each round.
const SHORT_FLOWS: u32 = 1 << 16;
const FLOOD_SYNS: u32 = 1 << 20;
/// What a client sends in a short connection.
const CONNECTION: [Segment; 6] =
    [Segment::Syn, Segment::Ack, Segment::Ack, Segment::Ack, Segment::Fin, Segment::Ack];

pub const MAX_ROUNDS: u32 = 32;
// The generator varies 16 bits of the client's address, and must not run out of fresh flows.
const _: () = assert!(MAX_FLOWS as u32 + MAX_ROUNDS * FLOOD_SYNS <= PORTS << 16);

#[derive(Clone, Copy)]
pub enum Workload {
    /// Packets of the flows that the lab began with.
    Established,
    /// Whole connections, from the SYN to the last ACK.
    ShortFlows,
    /// SYNs that no ACK follows.
    SynFlood,
}

impl Workload {
    /// The program's time for one packet. No two rounds use the same fresh flows.
    pub fn nanoseconds(self, lb: &Lb, traffic: &Traffic, cpu: usize, round: u32) -> Result<f64> {
        let (flows, segments) = match self {
            Self::Established => return lb.nanoseconds(cpu),
            Self::ShortFlows => (SHORT_FLOWS, &CONNECTION[..]),
            Self::SynFlood => (FLOOD_SYNS, &[Segment::Syn][..]),
        };
        let first = traffic.flows + round * flows;
        let streams = segments.iter().map(|&segment| traffic.stream_of(first..first + flows, segment));
        lb.nanoseconds_of(cpu, &streams.collect::<Result<Vec<_>>>()?)
    }
}
