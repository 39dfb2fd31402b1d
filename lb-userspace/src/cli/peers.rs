//! The part of `lb status` about the other balancers, and flow sync with them.

use std::net::IpAddr;

use lb_model::api::{PeerStatus, PeerSyncStatus, Status, SyncStatus};
use lb_model::problem::{count, printable};

use crate::console::output::short;

pub fn lines(status: &Status) -> Vec<String> {
    let mut lines: Vec<_> = status.sync.iter().flat_map(of_sync).collect();
    lines.extend(status.peers.iter().flat_map(of_peer));
    lines
}

fn list(peers: &[IpAddr]) -> String {
    peers.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ")
}

fn of_sync(sync: &SyncStatus) -> Vec<String> {
    let mut facts = vec![format!("{} flows", sync.flows), format!("port {}", sync.port)];
    facts.push(format!("key {}", sync.key_ids.join(" and ")));
    let mut ports: Vec<_> = sync.nat_ports.iter().flatten().collect();
    ports.dedup();
    facts.extend(ports.iter().map(|ports| format!("NAT ports {ports}")));
    let mut lines = vec![format!("flow sync: {}", facts.join(", "))];
    lines.extend(sync.error.as_ref().map(|error| format!("  cannot listen on the port: {error}")));
    if !sync.awaited.is_empty() {
        lines.push(format!("  waiting for the flows of {}", list(&sync.awaited)));
    }
    if !sync.started_without.is_empty() {
        lines.push(format!("  started without the flows of {}", list(&sync.started_without)));
    }
    let refusals = sync.refusals.iter().filter(|(_, count)| **count > 0);
    let refusals: Vec<_> = refusals.map(|(reason, count)| format!("{reason} {count}")).collect();
    if !refusals.is_empty() {
        lines.push(format!("  refused connections: {}", refusals.join(", ")));
    }
    lines
}

fn of_peer(peer: &PeerStatus) -> Vec<String> {
    let Some(sync) = &peer.sync else {
        return vec![format!(
            "peer {}: {}",
            peer.address,
            peer.mac.as_deref().unwrap_or("no answer on our links")
        )];
    };
    let state = sync.shortfall().unwrap_or_else(|| "is in sync".into());
    let mut lines = vec![printable(&format!("peer {} {state}{}", peer.address, figures(sync)))];
    if sync.unplaced_here > 0 {
        lines.push(format!("  this node could not keep {} of it", count(sync.unplaced_here, "record")));
    }
    if sync.differing_tables > 0 {
        lines.push(format!("  it has another table in {}", count(sync.differing_tables, "service")));
    }
    lines.extend(sync.nat_mismatch.as_ref().map(|mismatch| format!("  {mismatch}")));
    lines
}

fn figures(sync: &PeerSyncStatus) -> String {
    let Some(lag) = sync.lag_seconds.filter(|_| sync.connected) else { return String::new() };
    let (sent, received) = (short(sync.sent_records), short(sync.received_records));
    format!(": lag {:.0} ms, {sent} records sent, {received} received", (lag * 1000.0).ceil())
}
