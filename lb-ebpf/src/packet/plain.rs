//! The common packet: whole TCP or UDP right behind a fixed IP header, all in the frame's first buffer.

use core::marker::PhantomData;

use lb_common::counters::DropReason;
use lb_common::flow::{Flow, Protocol};
use lb_common::path::entropy;
use lb_common::rules::FlowEvent;

use super::checksum::Sum;
use super::ip::IpFamily;
use super::transport::{self, TCP, UDP};
use super::tunnel::Inner;
use crate::bpf::frame::Frame;

/// A plain packet whose IP header starts at `OFFSET`. It reads the rest from the frame as needed, to hold few registers.
#[derive(Clone, Copy)]
pub struct Plain<Ip, const OFFSET: usize> {
    pub len: u32,
    pub event: FlowEvent,
    family: PhantomData<Ip>,
}

impl<Ip: IpFamily, const OFFSET: usize> Plain<Ip, OFFSET> {
    const TRANSPORT: usize = OFFSET + Ip::HEADER_LEN;

    /// None if the packet is malformed, or does not end in the frame's first buffer.
    #[inline(always)]
    pub fn check(frame: &Frame, protocol: Protocol) -> Option<Self> {
        let len = Ip::len(frame.get(OFFSET)?);
        let room = len.checked_sub(Ip::HEADER_LEN as u32)?;
        if frame.first_len() < OFFSET + len as usize {
            return None;
        }
        let event = match protocol {
            Protocol::Tcp => transport::tcp_event(frame, Self::TRANSPORT, room).ok()?,
            Protocol::Udp => transport::udp_event(frame, Self::TRANSPORT, room, true).ok()?,
        };
        Some(Self { len, event, family: PhantomData })
    }

    /// The flow of a packet that looks plain, before `check` has seen its lengths.
    #[inline(always)]
    pub fn flow_of(frame: &Frame, protocol: Protocol) -> Result<Flow, DropReason> {
        let ports = transport::ports(frame, Self::TRANSPORT)?;
        let header = frame.get::<Ip::Header>(OFFSET).ok_or(DropReason::Truncated)?;
        Ok(Flow { client: Ip::source(header), vip: Ip::destination(header), ports, protocol })
    }

    #[inline(always)]
    pub fn flow(self, frame: &Frame) -> Result<Flow, DropReason> {
        Self::flow_of(frame, self.event.protocol())
    }

    /// Whether its sum follows from its headers.
    #[inline(always)]
    pub fn is_self_checked(self, frame: &Frame) -> bool {
        let protocol = if self.event == FlowEvent::DATAGRAM { UDP } else { TCP };
        transport::is_self_checked(frame, protocol, Self::TRANSPORT, self.len - Ip::HEADER_LEN as u32)
    }
}

impl<Ip: IpFamily, const OFFSET: usize> Inner for Plain<Ip, OFFSET> {
    type Ip = Ip;

    #[inline(always)]
    fn offset(&self) -> usize {
        OFFSET
    }

    #[inline(always)]
    fn len(&self) -> u32 {
        self.len
    }

    #[inline(always)]
    fn entropy(&self, frame: &Frame) -> Result<u32, DropReason> {
        Ok(entropy(&self.flow(frame)?))
    }

    /// Right only if the packet `is_self_checked`.
    #[inline(always)]
    fn sum(&self, frame: &Frame) -> Result<Sum, DropReason> {
        frame.get(OFFSET).map(Ip::sum_of_plain).ok_or(DropReason::Truncated)
    }
}
