//! Sends a reset to both ends of each NAT connection whose backend has failed, or has passed its `drain_timeout`.

use std::io;
use std::time::Duration;

use lb_common::clock::Time;
use lb_dataplane::Maps;
use lb_host::net::{EtherType, PacketSocket};
use lb_host::wire::End;
use lb_model::hop::Mac;

/// Segments between two pauses. That is at most 100,000 a second, which leaves the links to the traffic.
const BURST: u64 = 100;
const PAUSE: Duration = Duration::from_millis(1);

/// It blocks for as long as the sending takes.
pub fn send_all(maps: &Maps, now: Time) {
    if maps.nat().is_none() {
        return;
    }
    let (mut socket, mut ends, mut unsent) = (None, 0_u64, 0_u64);
    maps.reset_nat_flows(now, |end| {
        let socket = socket.get_or_insert_with(PacketSocket::sender);
        unsent += u64::from(!socket.as_ref().is_ok_and(|socket| send(socket, &end).is_ok()));
        ends += 1;
        if ends.is_multiple_of(BURST) {
            std::thread::sleep(PAUSE);
        }
    });
    if ends > 0 {
        tracing::info!(connections = ends / 2, unsent, "reset both ends of connections through NAT");
    }
}

fn send(socket: &PacketSocket, end: &End) -> io::Result<()> {
    let mac = Mac::unicast(&end.macs[..6]).ok_or(io::ErrorKind::HostUnreachable)?;
    socket.send_tagged(end.ifindex, end.vlan, mac, EtherType::of(end.address.ip()), &end.reset()?)
}
