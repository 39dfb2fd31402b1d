//! The metrics of flow sync.

use lb_model::api::{PeerSyncStatus, Status};

use super::text::{Labels, Text};

type OfPeer = (&'static str, &'static str, fn(&PeerSyncStatus) -> u64);

const OF_PEERS: &[OfPeer] = &[
    ("sync_peer_connected", "1 if flows can go to the peer and come from it.", |it| it.connected.into()),
    ("sync_peer_in_sync", "1 if the peer has had all that it needs from this node.", |it| {
        it.shortfall().is_none().into()
    }),
    ("sync_peer_differing_tables", "Services whose lookup table is another at the peer.", |it| {
        it.differing_tables as u64
    }),
    ("sync_peer_nat_mismatch", "1 if the peer's nat_sources or ports do not fit this node's.", |it| {
        it.nat_mismatch.is_some().into()
    }),
    ("sync_peer_unplaced_records", "Records that the peer could not keep since its last snapshot.", |it| {
        it.unplaced_there
    }),
    ("sync_sent_records_total", "Records sent to the peer.", |it| it.sent_records),
    ("sync_sent_bytes_total", "Bytes of messages sent to the peer.", |it| it.sent_bytes),
    ("sync_received_records_total", "Records received from the peer.", |it| it.received_records),
    ("sync_snapshots_total", "Snapshots begun for the peer.", |it| it.snapshots_sent),
    ("sync_peer_overflows_total", "Times that the peer's queue overflowed.", |it| it.overflows),
    ("sync_disconnects_total", "Times that the connection to the peer has ended.", |it| it.disconnects),
];

pub fn render(text: &mut Text, status: &Status) {
    let Some(sync) = &status.sync else { return };
    let peers = status
        .peers
        .iter()
        .filter_map(|it| Some((Labels::default().and("peer", it.address), it.sync.as_ref()?)));
    let peers: Vec<_> = peers.collect();
    for (name, help, value) in OF_PEERS {
        text.family(name, help, peers.iter().map(|(labels, peer)| (labels, value(peer))));
    }
    text.fractions(
        "sync_peer_lag_seconds",
        "How long a change here takes until the peer has confirmed it.",
        peers.iter().filter_map(|(labels, peer)| Some((labels, peer.lag_seconds?))),
    );
    let refusals: Vec<_> = sync
        .refusals
        .iter()
        .map(|(reason, &count)| (Labels::default().and("reason", reason), count))
        .collect();
    text.family(
        "sync_refusals_total",
        "Connections for flow sync that this node has refused or ended.",
        refusals.iter().map(|(labels, count)| (labels, *count)),
    );
    text.single(
        "sync_overflows_total",
        "Times that the data path's changes came faster than they were read.",
        sync.overflows,
    );
}
