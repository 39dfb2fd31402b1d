//! Sends a reset to both ends of each NAT connection that is killed, or whose backend has failed or has run out of time to drain.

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

#[derive(Default)]
struct Sender {
    socket: Option<io::Result<PacketSocket>>,
    ends: u64,
    unsent: u64,
}

impl Sender {
    fn reset(&mut self, end: &End) {
        let socket = self.socket.get_or_insert_with(PacketSocket::sender);
        self.unsent += u64::from(!socket.as_ref().is_ok_and(|socket| send(socket, end).is_ok()));
        self.ends += 1;
        if self.ends.is_multiple_of(BURST) {
            std::thread::sleep(PAUSE);
        }
    }

    fn log(&self) {
        if self.ends > 0 {
            tracing::info!(
                connections = self.ends / 2,
                unsent = self.unsent,
                "reset both ends of connections through NAT"
            );
        }
    }
}

/// It blocks for as long as the sending takes, as does the next.
pub fn send_all(maps: &Maps, now: Time) {
    let mut sender = Sender::default();
    maps.reset_nat_flows(now, |end| sender.reset(&end));
    sender.log();
}

pub fn send_to(ends: &[End]) {
    let mut sender = Sender::default();
    ends.iter().for_each(|end| sender.reset(end));
    sender.log();
}

fn send(socket: &PacketSocket, end: &End) -> io::Result<()> {
    let mac = Mac::unicast(&end.macs[..6]).ok_or(io::ErrorKind::HostUnreachable)?;
    socket.send_tagged(end.ifindex, end.vlan, mac, EtherType::of(end.address.ip()), &end.reset()?)
}
