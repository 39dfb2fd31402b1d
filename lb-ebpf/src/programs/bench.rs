//! The generator, the floor and the sink of `lb bench`.

use aya_ebpf::macros::{map, xdp};
use aya_ebpf::maps::{Array, PerCpuArray, ProgramArray};
use aya_ebpf::programs::XdpContext;
use lb_common::bench::{BACKEND_PREFIX, LOOP_CPUS, MAX_BACKENDS, MIN_FRAME, PORTS, SEED_PREFIX, Stream};
use lb_common::counters::DropReason;
use network_types::eth::EthHdr;

use crate::bpf::frame::Frame;
use crate::bpf::helpers;
use crate::bpf::pointer::{Ptr, field};
use crate::packet::checksum::Sum;
use crate::packet::ip::IpFamily;
use crate::packet::ipv4::Ipv4;
use crate::packet::ipv6::Ipv6;
use crate::packet::transport::TCP;
use crate::packet::verdict::Verdict;

#[map]
static BENCH_STREAM: Array<Stream> = Array::with_max_entries(1, 0);
/// The program to be timed. With none, the frames are sent.
#[map]
static BENCH_SUBJECT: ProgramArray = ProgramArray::with_max_entries(1, 0);
#[map]
static BENCH_ARRIVALS: PerCpuArray<u64> = PerCpuArray::with_max_entries(MAX_BACKENDS as u32, 0);

/// Each CPU's stream, when the sink sends every frame back as a new one. They lie apart, in cache lines of their own.
#[map]
static BENCH_LOOPS: Array<Stream> = Array::with_max_entries(2 * LOOP_CPUS, 0);
/// The time on the monotonic clock at which those end. A loop can keep every thread from its CPU, so it must end itself.
#[map]
static BENCH_LOOP_LIMIT: Array<u64> = Array::with_max_entries(1, 0);

#[xdp(frags)]
#[inline(always)]
fn lb_generate(xdp: XdpContext) -> u32 {
    let same = XdpContext::new(xdp.ctx);
    if found(BENCH_STREAM.get_ptr_mut(0)).and_then(|stream| renew(&mut Frame::new(xdp), stream)).is_err() {
        return Verdict::DROP.action();
    }
    // SAFETY: nothing is left to do if the call is made.
    unsafe { BENCH_SUBJECT.tail_call(&same, 0) };
    Verdict::TRANSMIT.action()
}

/// The least that any balancer does: it sends every frame to the first backend.
#[xdp(frags)]
#[inline(always)]
fn lb_reflect(xdp: XdpContext) -> u32 {
    let [a, b, c, d] = BACKEND_PREFIX;
    let written = Frame::new(xdp).get_mut(0).map(|mac| *mac = [a, b, c, d, 0, 0]);
    if written.is_ok() { Verdict::TRANSMIT } else { Verdict::DROP }.action()
}

#[xdp(frags)]
#[inline(always)]
fn lb_sink(xdp: XdpContext) -> u32 {
    sink(&mut Frame::new(xdp)).unwrap_or(Verdict::DROP).action()
}

/// Takes the result of a lookup in one of the arrays above.
#[inline(always)]
fn found<T>(value: Option<*mut T>) -> Result<Ptr<T>, DropReason> {
    // SAFETY: an array's values last as long as the program.
    value.map(|value| unsafe { Ptr::new(value) }).ok_or(DropReason::MapFault)
}

/// Turns what a subject made of an earlier frame into the stream's next.
#[inline(always)]
fn renew(frame: &mut Frame, stream: Ptr<Stream>) -> Result<(), DropReason> {
    let growth = field!(stream, frame_len).read() as i32 - frame.first_len() as i32;
    if growth != 0 {
        frame.grow_front(growth)?;
    }
    let (next, flows) =
        (field!(stream, cursor).read() + field!(stream, stride).read(), field!(stream, flows).read());
    field!(stream, cursor).write(if next >= flows { next - flows } else { next });
    field!(stream, sent).add(1);
    if field!(stream, template).read_at::<u8>(EthHdr::LEN) >> 4 == 4 {
        write::<Ipv4, { MIN_FRAME[0] }>(frame, stream)
    } else {
        write::<Ipv6, { MIN_FRAME[1] }>(frame, stream)
    }
}

#[inline(always)]
fn write<Ip: IpFamily, const LEN: usize>(frame: &mut Frame, stream: Ptr<Stream>) -> Result<(), DropReason> {
    let (bytes, template) = (frame.get_mut::<[u8; LEN]>(0)?, field!(stream, template));
    for (n, word) in bytes.as_chunks_mut::<8>().0.iter_mut().enumerate() {
        *word = template.word(n).to_ne_bytes();
    }
    let flow = field!(stream, first_flow).read() + field!(stream, cursor).read();
    let (host, port) = (flow / PORTS, flow % PORTS);
    let service = flow.checked_rem(field!(stream, services).read()).unwrap_or(0);
    let transport = EthHdr::LEN + Ip::HEADER_LEN;
    let (source_end, protocol) = if Ip::VERSION == 4 { (30, 23) } else { (38, 20) };
    let word = |at: usize| u16::from_be(template.read_at(at));
    let mut put = |at: usize, value: [u8; 2]| bytes[at..at + 2].copy_from_slice(&value);
    for (at, step) in [(source_end - 2, host), (transport, port), (transport + 2, service)] {
        put(at, (word(at) + step as u16).to_be_bytes());
    }
    let sum_at = |at| Sum((!word(at)).into()).plus(host);
    if Ip::VERSION == 4 {
        put(24, sum_at(24).checksum());
    }
    if template.read_at::<u8>(protocol) == TCP {
        put(transport + 16, sum_at(transport + 16).plus(port + service).checksum());
    } else {
        put(transport + 6, sum_at(transport + 6).plus(port + service).udp_checksum());
    }
    Ok(())
}

#[inline(always)]
fn sink(frame: &mut Frame) -> Result<Verdict, DropReason> {
    let Some(&[a, b, c, d, high, low]) = frame.get::<[u8; 6]>(0) else { return Ok(Verdict::PASS) };
    let prefix = u32::from_ne_bytes([a, b, c, d]);
    if prefix == u32::from_ne_bytes(BACKEND_PREFIX) {
        if let Ok(arrivals) = found(BENCH_ARRIVALS.get_ptr_mut(u16::from_be_bytes([high, low]).into())) {
            arrivals.add(1);
        }
    } else if prefix != u32::from_ne_bytes(SEED_PREFIX) {
        return Ok(Verdict::PASS);
    }
    let limit = found(BENCH_LOOP_LIMIT.get_ptr_mut(0))?.load();
    let stream = found(BENCH_LOOPS.get_ptr_mut(2 * helpers::cpu_number()))?;
    let is_over = || field!(stream, sent).load().is_multiple_of(1024) && helpers::nanoseconds() >= limit;
    if limit == 0 || is_over() || field!(stream, flows).read() == 0 {
        return Ok(Verdict::DROP);
    }
    renew(frame, stream).map(|()| Verdict::TRANSMIT)
}
