//! What the status page shows. Anyone who reaches the port can read it, so each field is picked here by name, and none
//! has a client's address or a user's name.

use std::time::SystemTime;

use lb_model::api::{BackendState, BackendStatus, Event, PeerStatus, ServiceStatus, Status};
use serde_json::{Value, json};

use super::troubles;
use crate::history;

const EVENTS_SHOWN: usize = 50;

pub fn overview(status: &Status, is_stuck: bool, losses: &[String]) -> String {
    let drops = status.drops.iter().filter(|(_, count)| **count > 0);
    let drops: Value = drops.map(|(reason, &count)| (reason.clone(), count)).collect();
    let now = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    json!({
        "host": nix::unistd::gethostname().unwrap_or_default().to_string_lossy(),
        "version": status.version,
        "time": now.as_secs_f64(),
        "troubles": troubles::of_node(status, is_stuck, losses),
        "services": status.services.iter().map(service).collect::<Value>(),
        "drops": drops,
        "peers": status.peers.iter().map(peer).collect::<Value>(),
        "events": history::after(0, EVENTS_SHOWN).into_iter().rev().map(event).collect::<Value>(),
    })
    .to_string()
}

fn service(service: &ServiceStatus) -> Value {
    json!({
        "name": service.name,
        "vips": service.vips,
        "mode": service.mode,
        "trouble": troubles::of_service(service),
        "drops": service.drops,
        "backends": service.backends.iter().map(|it| backend(service, it)).collect::<Value>(),
    })
}

fn backend(service: &ServiceStatus, backend: &BackendStatus) -> Value {
    let drain = (backend.state == BackendState::Draining).then(|| {
        let elapsed = backend.draining_seconds.unwrap_or(0);
        let by_timeout = service.drain_timeout_seconds.map(|limit| limit.saturating_sub(elapsed));
        json!({ "seconds": elapsed, "left": by_timeout.into_iter().chain(backend.deadline_seconds).min() })
    });
    let reason = backend.reason.as_ref().filter(|_| drain.is_none());
    json!({
        "address": backend.backend(),
        "name": backend.name,
        "health": backend.health,
        "cause": troubles::of_backend(backend).as_ref().or(reason),
        "drain": drain,
        "slots": backend.slots,
        "flows": backend.flows,
        "counts": [backend.packets, backend.bytes, backend.new_flows],
    })
}

fn peer(peer: &PeerStatus) -> Value {
    let state = match &peer.sync {
        Some(sync) if !sync.connected => "not connected",
        Some(sync) if sync.shortfall().is_some() => "catching up",
        Some(_) => "in sync",
        None if peer.mac.is_some() => "on this link",
        None => "not on this link",
    };
    json!({ "address": peer.address, "state": state, "lag": peer.sync.as_ref().and_then(|it| it.lag_seconds) })
}

fn event(event: Event) -> Value {
    let Event { time, kind, service, backend, backend_name, text, public_text, .. } = event;
    let backend = backend.map(|address| address.labelled(backend_name.as_ref()));
    json!({ "time": time, "kind": kind, "service": service, "backend": backend, "text": public_text.unwrap_or(text) })
}
