//! Puts a backend's headers on a packet and sends it.

use lb_common::counters::DropReason;
use lb_common::flow::mix;
use lb_common::path::{Path, Wrap};

use crate::checksum::Sum;
use crate::flows::Target;
use crate::frame::{Frame, Verdict};
use crate::ip::{Envelope, IpFamily};
use crate::ipv4::Ipv4;
use crate::ipv6::Ipv6;
use crate::packet::Packet;
use crate::{ethernet, maps};

#[inline(always)]
pub fn send<Ip: IpFamily>(
    frame: &mut Frame,
    packet: &Packet,
    target: Target,
    ingress: u32,
) -> Result<Verdict, DropReason> {
    let path = maps::path(target.id, target.backend)?;
    if packet.len > path.mtu {
        return Err(if path.wrap == Wrap::UNKNOWN { DropReason::NoNextHop } else { DropReason::TooBig });
    }
    match path.wrap {
        Wrap::IPV4 => wrap::<Ip, Ipv4>(frame, packet, path)?,
        Wrap::IPV6 => wrap::<Ip, Ipv6>(frame, packet, path)?,
        _ => {
            let growth = ethernet::len_for(path.vlan) as i32 - packet.offset as i32;
            if growth != 0 {
                frame.grow_front(growth)?;
            }
            ethernet::write(frame, &path.macs, path.vlan, Ip::ETHER_TYPE)?;
        }
    }
    maps::with_traffic(target.id, |traffic| {
        traffic.packets += 1;
        traffic.bytes += u64::from(packet.len);
        traffic.new_flows += u64::from(target.opens_flow);
    });
    Ok(if path.ifindex == ingress { Verdict::TRANSMIT } else { Verdict::redirect(path.ifindex) })
}

#[inline(always)]
fn wrap<Inner: IpFamily, Outer: IpFamily>(
    frame: &mut Frame,
    packet: &Packet,
    path: &Path,
) -> Result<(), DropReason> {
    let vlan = path.vlan;
    let offset = ethernet::len_for(vlan);
    frame.grow_front((offset + Outer::HEADER_LEN) as i32 - packet.offset as i32)?;
    ethernet::write(frame, &path.macs, vlan, Outer::ETHER_TYPE)?;
    let envelope = Envelope {
        source: &path.source,
        destination: &path.destination,
        address_sum: Sum(path.address_sum.into()),
        protocol: Inner::PROTOCOL,
        class: packet.class,
        label: entropy(packet),
        payload_len: packet.len,
    };
    Outer::write(frame.place(offset)?, &envelope);
    Ok(())
}

/// Differs between flows, so that routers and the backend's NIC can spread a tunnel's packets.
#[inline(always)]
fn entropy(packet: &Packet) -> u32 {
    let [a, b, c, d] = packet.flow.client.0;
    mix(u64::from(a ^ b ^ c ^ d) << 32 | u64::from(packet.flow.ports.0)) as u32
}
