//! The slow path: splits IPv4 packets that may be fragmented and do not fit the path to their backend.

use std::io;
use std::net::IpAddr;

use anyhow::{Context, Result};
use lb_common::path::{Encap, Path};
use lb_dataplane::DataPath;
use lb_host::net::PacketSocket;
use lb_host::wire;
use lb_model::config::Wrapping;
use lb_model::hop::Mac;

pub fn start(data_path: &DataPath) -> Result<impl Future<Output = ()> + use<>> {
    let socket = PacketSocket::sender().context("cannot open a packet socket")?;
    let mut ring = data_path.program.slow_path()?;
    Ok(async move {
        while let Some((path, packet)) = ring.next().await {
            // A send that fails is a lost packet, as on any full queue.
            send(&socket, &path, &packet).ok();
        }
    })
}

fn send(socket: &PacketSocket, path: &Path, packet: &[u8]) -> io::Result<()> {
    let wrapping = match path.encap {
        Encap::IPV4 | Encap::IPV6 => Wrapping::Ipip,
        Encap::GUE_IPV4 | Encap::GUE_IPV6 => Wrapping::Gue { port: path.port },
        _ => Wrapping::Nothing,
    };
    let mac = Mac::unicast(&path.macs[..6]).ok_or(io::ErrorKind::HostUnreachable)?;
    for piece in wire::split(packet, path.mtu as usize)? {
        let (ether_type, wrapped) =
            wire::forwarded(piece, wrapping, IpAddr::from(path.source), IpAddr::from(path.destination))?;
        socket.send_tagged(path.ifindex, path.vlan, mac, ether_type, &wrapped)?;
    }
    Ok(())
}
