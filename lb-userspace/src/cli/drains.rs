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
    let by_timeout =
        service.drain_timeout_seconds.map(|limit| (limit.saturating_sub(elapsed), "drain_timeout"));
    let (left, limit) =
        by_timeout.into_iter().chain(backend.deadline_seconds.map(|left| (left, "its deadline"))).min()?;
    if backend.drain_timed_out {
        return Some(format!("{limit} has ended its flows"));
    }
    (backend.flows > 0).then(|| format!("{limit} ends its flows in {}", span(left)))
}
