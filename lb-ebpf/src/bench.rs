//! The generator, the floor and the sink of `lb bench`.

use aya_ebpf::helpers::generated::bpf_ktime_get_ns;
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, PerCpuArray, ProgramArray};
use aya_ebpf::programs::XdpContext;
use lb_common::bench::{BACKEND_PREFIX, LOOP_CPUS, MAX_BACKENDS, MIN_FRAME, PORTS, SEED_PREFIX, Stream};
use lb_common::counters::DropReason;
use network_types::eth::EthHdr;

use crate::checksum::Sum;
use crate::frame::{Context, Frame};
use crate::ip::IpFamily;
use crate::ipv4::Ipv4;
use crate::ipv6::Ipv6;
use crate::maps::{cpu_number, find};
use crate::packet::TCP;
use crate::shared::{Own, read_once};
use crate::verdict::{Outcome, Verdict};

#[map]
static BENCH_STREAM: Array<Own<Stream>> = Array::with_max_entries(1, 0);
/// The program to be timed. With none, the frames are sent.
#[map]
static BENCH_SUBJECT: ProgramArray = ProgramArray::with_max_entries(1, 0);
#[map]
static BENCH_ARRIVALS: PerCpuArray<Own<u64>> = PerCpuArray::with_max_entries(MAX_BACKENDS as u32, 0);

/// Each CPU's stream, when the sink sends every frame back as a new one. They lie apart, in cache lines of their own.
#[map]
static BENCH_LOOPS: Array<Own<Stream>> = Array::with_max_entries(2 * LOOP_CPUS, 0);
/// The time on the monotonic clock at which those end. A loop can keep every thread from its CPU, so it must end itself.
#[map]
static BENCH_LOOP_LIMIT: Array<u64> = Array::with_max_entries(1, 0);

#[inline(always)]
pub fn generate(context: &XdpContext) -> Outcome {
    find(&BENCH_STREAM, 0)?.change(|stream| renew(&mut Context::new(context).frame(), stream))?;
    // SAFETY: nothing is left to do if the call is made.
    unsafe { BENCH_SUBJECT.tail_call(context, 0) };
    Ok(Verdict::TRANSMIT)
}

/// Turns what a subject made of an earlier frame into the stream's next.
#[inline(always)]
fn renew(frame: &mut Frame, stream: &mut Stream) -> Result<(), DropReason> {
    let growth = stream.frame_len as i32 - frame.first_len() as i32;
    if growth != 0 {
        frame.grow_front(growth)?;
    }
    let next = stream.cursor + stream.stride;
    stream.cursor = if next >= stream.flows { next - stream.flows } else { next };
    stream.sent += 1;
    if stream.template[EthHdr::LEN] >> 4 == 4 {
        write::<Ipv4, { MIN_FRAME[0] }>(frame, stream)
    } else {
        write::<Ipv6, { MIN_FRAME[1] }>(frame, stream)
    }
}

#[inline(always)]
fn write<Ip: IpFamily, const LEN: usize>(frame: &mut Frame, stream: &Stream) -> Result<(), DropReason> {
    let (bytes, template) = (frame.place::<[u8; LEN]>(0)?, &stream.template);
    bytes.copy_from_slice(&template[..LEN]);
    let flow = stream.first_flow + stream.cursor;
    let (host, port, service) = (flow / PORTS, flow % PORTS, flow.checked_rem(stream.services).unwrap_or(0));
    let transport = EthHdr::LEN + Ip::HEADER_LEN;
    let (source_end, protocol) = if Ip::VERSION == 4 { (30, template[23]) } else { (38, template[20]) };
    let word = |at: usize| u16::from_be_bytes([template[at], template[at + 1]]);
    let mut put = |at: usize, value: [u8; 2]| bytes[at..at + 2].copy_from_slice(&value);
    for (at, step) in [(source_end - 2, host), (transport, port), (transport + 2, service)] {
        put(at, (word(at) + step as u16).to_be_bytes());
    }
    let sum_at = |at| Sum((!word(at)).into()).plus(host);
    if Ip::VERSION == 4 {
        put(24, sum_at(24).checksum());
    }
    if protocol == TCP {
        put(transport + 16, sum_at(transport + 16).plus(port + service).checksum());
    } else {
        put(transport + 6, sum_at(transport + 6).plus(port + service).udp_checksum());
    }
    Ok(())
}

/// The least that any balancer does: it sends every frame to the first backend.
#[inline(always)]
pub fn reflect(context: Context) -> Outcome {
    let [a, b, c, d] = BACKEND_PREFIX;
    *context.frame().place(0)? = [a, b, c, d, 0, 0];
    Ok(Verdict::TRANSMIT)
}

#[inline(always)]
pub fn sink(context: Context) -> Outcome {
    let mut frame = context.frame();
    let Some(&[a, b, c, d, high, low]) = frame.get::<[u8; 6]>(0) else { return Ok(Verdict::PASS) };
    let prefix = u32::from_ne_bytes([a, b, c, d]);
    if prefix == u32::from_ne_bytes(BACKEND_PREFIX) {
        if let Some(arrivals) = BENCH_ARRIVALS.get(u16::from_be_bytes([high, low]).into()) {
            arrivals.change(|arrivals| *arrivals += 1);
        }
    } else if prefix != u32::from_ne_bytes(SEED_PREFIX) {
        return Ok(Verdict::PASS);
    }
    let limit = read_once(find(&BENCH_LOOP_LIMIT, 0)?);
    find(&BENCH_LOOPS, 2 * cpu_number() as usize)?.change(|stream| {
        // SAFETY: the helper takes nothing.
        let now = || unsafe { bpf_ktime_get_ns() };
        if limit == 0 || stream.sent.is_multiple_of(1024) && now() >= limit || stream.flows == 0 {
            return Ok(Verdict::DROP);
        }
        renew(&mut frame, stream).map(|()| Verdict::TRANSMIT)
    })
}
