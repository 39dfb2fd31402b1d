//! Asks the host's TCP stack about a connection.

use aya_ebpf::bindings::{BPF_F_CURRENT_NETNS, BPF_TCP_LISTEN};
use aya_ebpf::helpers::generated::{bpf_sk_release, bpf_skc_lookup_tcp, bpf_tcp_check_syncookie};
use lb_common::flow::Flow;

use super::frame::Frame;

/// LLVM writes a key in whole words, which the verifier wants aligned on the stack.
#[repr(align(8))]
pub struct Aligned<T>(pub T);

/// Whether the host has this connection. A listener counts only if `headers`, a segment's IP and TCP headers, answer
/// one of its SYN cookies.
#[inline(always)]
pub fn has_connection<'a, Ip: 'a, Tcp: 'a>(
    frame: &Frame,
    flow: &Flow,
    is_ipv4: bool,
    headers: impl FnOnce() -> Option<(&'a Ip, &'a Tcp)>,
) -> bool {
    let (from, to, ports) = (flow.client.0, flow.vip.0, flow.ports.0);
    let (mut tuple, len) = if is_ipv4 {
        (Aligned([from[3], to[3], ports, 0, 0, 0, 0, 0, 0]), 12)
    } else {
        (Aligned([from[0], from[1], from[2], from[3], to[0], to[1], to[2], to[3], ports]), 36)
    };
    // SAFETY: the tuple has that length, the helpers only read the headers, and the socket is released on every path.
    unsafe {
        let here = i64::from(BPF_F_CURRENT_NETNS) as u64;
        let socket = bpf_skc_lookup_tcp(frame.raw().cast(), tuple.0.as_mut_ptr().cast(), len, here, 0);
        if socket.is_null() {
            return false;
        }
        let mut is_known = (&raw const (*socket).state).read_volatile() != BPF_TCP_LISTEN;
        if !is_known && let Some((ip, tcp)) = headers() {
            let (ip, tcp) = (core::ptr::from_ref(ip).cast_mut(), core::ptr::from_ref(tcp).cast_mut());
            let (ip_len, tcp_len) = (size_of::<Ip>() as u32, size_of::<Tcp>() as u32);
            is_known = bpf_tcp_check_syncookie(socket.cast(), ip.cast(), ip_len, tcp.cast(), tcp_len) == 0;
        }
        bpf_sk_release(socket.cast());
        is_known
    }
}
