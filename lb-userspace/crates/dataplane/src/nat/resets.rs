//! Ends the NAT connections of backends whose flows are reset, and those that are killed. The data path can only answer
//! an end that sends.

use std::net::SocketAddr;

use lb_common::clock::Time;
use lb_common::entry::Entry;
use lb_common::flow::Protocol;
use lb_common::nat::{ClientAck, Record, RecordState, Translation};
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
                let backend = self.backends.get(record.state.0.backend().index());
                // The flow may go through a peer that finds the backend healthy, or has enabled it.
                let may_be_a_copy = is_synced && ack.of(record.state).is_none();
                let next = record.state.reset(now).filter(|_| backend.resets() && !may_be_a_copy)?;
                nat.replace(place, record.state, next).then_some((record, ack))
            };
            if let Some((record, ack)) = end().or_else(end) {
                self.ends_of(&record, ack).into_iter().for_each(&mut reset);
            }
        }
    }

    /// Ends one flow, and adds its two ends if it is a connection. False if it has gone since it was `listed`.
    ///
    /// With no record, the data path resets an end that the daemon's own reset has missed. A UDP flow keeps its port
    /// for a while, so that no late reply reaches the port's next client.
    pub(crate) fn kill_nat_flow(&self, place: usize, listed: Entry, now: Time, ends: &mut Vec<End>) -> bool {
        let Some(nat) = self.nat() else { return false };
        loop {
            let (record, ack) = nat.record(place);
            let (state, is_tcp) = (record.state, listed.protocol() == Protocol::Tcp);
            if !state.is_in_use() || state.uses() != RecordState(listed).uses() {
                return false;
            }
            let is_open = is_tcp && state.reset(now).is_some();
            if nat.replace(place, state, if is_open { state.freed() } else { state.abandoned(now) }) {
                ends.extend(is_open.then(|| self.ends_of(&record, ack)).into_iter().flatten());
                return true;
            }
        }
    }

    fn ends_of(
        &self,
        &Record { state, translation, return_path, expected }: &Record,
        ack: ClientAck,
    ) -> [End; 2] {
        let Translation { client, vip, source, ports, source_port, backend_port } = translation;
        let path = self.path_of(state.0.backend());
        let client_end = End {
            address: SocketAddr::new(client.into(), ports.client()),
            peer: SocketAddr::new(vip.into(), ports.service()),
            expects: ack.of(state),
            sends: Some(expected),
            ifindex: return_path.ifindex,
            vlan: return_path.vlan,
            macs: return_path.macs,
        };
        let backend_end = End {
            address: SocketAddr::new(path.destination.into(), backend_port),
            peer: SocketAddr::new(source.into(), source_port),
            expects: Some(expected),
            sends: ack.of(state),
            ifindex: path.ifindex,
            vlan: path.vlan,
            macs: path.macs,
        };
        [client_end, backend_end]
    }
}
