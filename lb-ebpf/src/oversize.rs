//! Packets that do not fit the path to their backend.

use lb_common::clock::Time;
use lb_common::counters::{DropReason, REPLY_LIMIT, SPLIT_LIMIT};
use lb_common::path::Wrap;
use lb_common::slow_path::PROMISE;

use crate::frame::{Context, Frame};
use crate::ip::{IpFamily, Piece};
use crate::shared::read_once;
use crate::verdict::{Outcome, Verdict};
use crate::{checksum, maps, reply};

#[inline(never)]
pub fn refuse_or_split<Ip: IpFamily>(context: Context, offset: usize) -> Verdict {
    Verdict::of(try_refuse_or_split::<Ip>(&mut context.frame(), offset))
}

#[inline(always)]
fn try_refuse_or_split<Ip: IpFamily>(frame: &mut Frame, offset: usize) -> Outcome {
    let path = maps::scratch()?.path.view();
    if path.wrap == Wrap::UNKNOWN {
        return Err(DropReason::NoNextHop);
    }
    let layout = Ip::layout(frame, offset)?;
    let (cpu, now) = (maps::cpu()?, maps::now());
    if Ip::may_be_split(frame.get(offset).ok_or(DropReason::Truncated)?) {
        if checksum::of_frame(frame, offset, layout.headers_len)?.folded() != u16::MAX {
            return Err(DropReason::BadIpHeader);
        }
        let is_read = Time::from_low_bits(read_once(&maps::directory()?.daemon_until)).since(now) <= PROMISE;
        if !is_read || !cpu.change(|cpu| cpu.splits.spend(now, SPLIT_LIMIT)) {
            return Err(DropReason::SlowPathFull);
        }
        maps::hand_to_daemon(frame, offset, layout.len)?;
        return Ok(Verdict::DROP);
    }
    let mtu = path.mtu.max(Ip::MIN_MTU);
    if layout.len <= mtu {
        return Err(DropReason::TunnelTooSmall);
    }
    // No error answers an error, or a fragment that the sender could not match (RFC 1122 §3.2.2, RFC 4443 §2.4).
    let is_answerable = layout.protocol != Ip::ICMP && (Ip::VERSION == 6 || layout.piece != Piece::Later);
    if !is_answerable || !cpu.change(|cpu| cpu.replies.spend(now, REPLY_LIMIT)) {
        return Err(DropReason::TooBigUnanswered);
    }
    reply::too_big::<Ip>(frame, offset, layout.len, mtu)
}
