//! What a driver says it can do with XDP. Linux tells from 6.3 on, in the generic netlink family `netdev`.

use netlink_packet_core::{NLM_F_REQUEST, NlasIterator};
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_GENERIC;

/// Netlink's header and the generic one.
const HEADERS_LEN: usize = 20;

#[derive(Clone, Copy, Debug, Default)]
#[expect(clippy::struct_excessive_bools, reason = "each is a bit of the kernel's answer")]
pub struct Abilities {
    pub is_native: bool,
    pub is_multi_buffer: bool,
    /// To another interface.
    pub redirects: bool,
    /// From another interface.
    pub takes_redirects: bool,
    pub takes_multi_buffer_redirects: bool,
}

/// Sends a command with one attribute, and returns one attribute of the answer.
fn ask(
    socket: &Socket,
    family: u16,
    command: u8,
    (kind, value): (u16, &[u8]),
    wanted: u16,
) -> Option<Vec<u8>> {
    let len = (HEADERS_LEN + 4 + value.len()).next_multiple_of(4);
    let mut request = [
        &(len as u32).to_ne_bytes()[..],
        &family.to_ne_bytes(),
        &NLM_F_REQUEST.to_ne_bytes(),
        &[0; 8],
        &[command, 1, 0, 0],
        &(4 + value.len() as u16).to_ne_bytes(),
        &kind.to_ne_bytes(),
        value,
    ]
    .concat();
    request.resize(len, 0);
    socket.send(&request, 0).ok()?;
    let (answer, _) = socket.recv_from_full().ok()?;
    let attributes = answer.get(HEADERS_LEN..).filter(|_| answer[4..6] == family.to_ne_bytes())?;
    let found = NlasIterator::new(attributes).map_while(Result::ok).find(|it| it.kind() == wanted);
    found.map(|it| it.value().to_vec())
}

impl Abilities {
    pub fn of(ifindex: u32) -> Option<Self> {
        const GET_DEVICE: u8 = 1;
        const IFINDEX: u16 = 1;
        const XDP_FEATURES: u16 = 3;
        let socket = Socket::new(NETLINK_GENERIC).ok()?;
        let name = (libc::CTRL_ATTR_FAMILY_NAME as u16, &b"netdev\0"[..]);
        let (control, get_family) = (libc::GENL_ID_CTRL as u16, libc::CTRL_CMD_GETFAMILY as u8);
        let family = ask(&socket, control, get_family, name, libc::CTRL_ATTR_FAMILY_ID as u16)?;
        let family = u16::from_ne_bytes(*family.first_chunk()?);
        let bits = ask(&socket, family, GET_DEVICE, (IFINDEX, &ifindex.to_ne_bytes()), XDP_FEATURES)?;
        let bits = u64::from_ne_bytes(*bits.first_chunk()?);
        let has = |bit: u32| bits >> bit & 1 != 0;
        Some(Self {
            is_native: has(0),
            redirects: has(1),
            takes_redirects: has(2),
            is_multi_buffer: has(5),
            takes_multi_buffer_redirects: has(6),
        })
    }
}
