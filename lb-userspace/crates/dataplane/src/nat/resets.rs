//! Ends the NAT connections of backends whose flows are reset. The data path can only answer an end that sends.

use std::net::SocketAddr;

use lb_common::clock::Time;
use lb_common::nat::{Record, Translation};
use lb_host::wire::End;

use crate::Maps;

impl Maps {
    /// Calls `reset` once with each end of each such connection.
    pub fn reset_nat_flows(&self, now: Time, mut reset: impl FnMut(End)) {
        let Some(nat) = self.nat() else { return };
        let is_synced = self.cpus.is_syncing();
        for (place, _) in nat.in_use().filter(|(_, it)| self.backends.get(it.0.backend().index()).resets()) {
            // It fails only if a packet changes the record meanwhile. The data path then answers that one.
            let end = || {
                let (record, ack) = nat.record(place);
                let is_reset = self.backends.get(record.state.0.backend().index()).resets();
                // The flow may go through a peer that finds the backend healthy.
                let may_be_a_copy = is_synced && ack.of(record.state).is_none();
                let next = record.state.reset(now).filter(|_| is_reset && !may_be_a_copy)?;
                nat.replace(place, record.state, next).then_some((record, ack))
            };
            let Some((Record { state, translation, return_path, expected }, ack)) = end().or_else(end) else {
                continue;
            };
            let Translation { client, vip, source, ports, source_port, backend_port } = translation;
            let path = self.path_of(state.0.backend());
            reset(End {
                address: SocketAddr::new(client.into(), ports.client()),
                peer: SocketAddr::new(vip.into(), ports.service()),
                expects: ack.of(state),
                sends: Some(expected),
                ifindex: return_path.ifindex,
                vlan: return_path.vlan,
                macs: return_path.macs,
            });
            reset(End {
                address: SocketAddr::new(path.destination.into(), backend_port),
                peer: SocketAddr::new(source.into(), source_port),
                expects: Some(expected),
                sends: ack.of(state),
                ifindex: path.ifindex,
                vlan: path.vlan,
                macs: path.macs,
            });
        }
    }
}
