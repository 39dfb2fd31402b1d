//! The part of `lb status` about drains, and about flows that no count includes.

use std::time::Duration;

use humantime::format_duration;
use lb_model::api::{BackendStatus, ServiceStatus};
use lb_model::edit::Untracked;
use lb_model::problem::count;

pub fn notes(service: &ServiceStatus) -> Vec<String> {
    let of_backend =
        |backend: &BackendStatus| Some(format!("{}: {}", backend.backend(), drain(service, backend)?));
    let mut notes: Vec<_> = service.backends.iter().filter_map(of_backend).collect();
    let departed = |backend| {
        format!("{backend} is deleted, and stays in the data path while it has entries of closed flows")
    };
    notes.extend(service.departed.iter().map(departed));
    let suspects = service.backends.iter().filter(|it| it.untracked_flows == Untracked::Live).count();
    if suspects > 0 {
        notes.push(format!("{} may have untracked flows: {}", count(suspects, "backend"), Untracked::CAUSE));
    }
    notes
}

fn drain(service: &ServiceStatus, backend: &BackendStatus) -> Option<String> {
    let (elapsed, span) =
        (backend.draining_seconds?, |seconds| format_duration(Duration::from_secs(seconds)));
    if let Some(why) = service.endless_drain(backend) {
        return Some(format!("draining for {}; {why}; drain_timeout would end that", span(elapsed)));
    }
    if backend.drain_timed_out {
        return Some("drain_timeout has ended its flows".into());
    }
    let left = service.drain_timeout_seconds?.saturating_sub(elapsed);
    (backend.flows > 0).then(|| format!("drain_timeout ends its flows in {}", span(left)))
}
