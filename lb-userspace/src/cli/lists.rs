//! `lb backend list` and `lb service list`.

use lb_model::api::{BackendState, BackendStatus, ServiceStatus, StatusQuery};
use lb_model::config::ServiceName;
use lb_model::problem::Problem;
use lb_table::SLOTS;
use serde::Serialize;

use crate::console::Common;
use crate::console::output::columns;

#[derive(Serialize)]
struct Listed<'a> {
    service: &'a ServiceName,
    #[serde(flatten)]
    backend: &'a BackendStatus,
}

/// With no margin, so that a line starts with its first field.
fn table(headings: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    columns(headings, rows).lines().map(|line| line.trim_start().to_owned() + "\n").collect()
}

pub fn backends(service: Option<String>, common: &Common) -> Result<(), Problem> {
    let services = common.client()?.status(&StatusQuery { service, backend: None })?.services;
    let all = services
        .iter()
        .flat_map(|it| it.backends.iter().map(|backend| Listed { service: &it.name, backend }));
    let row = |Listed { service, backend }: &Listed| {
        vec![
            service.to_string(),
            backend.backend().to_string(),
            backend.name.as_ref().map_or_else(|| "-".into(), ToString::to_string),
            if backend.state == BackendState::Active { "active" } else { "draining" }.into(),
            backend.health.to_string(),
            backend.weight.to_string(),
            format!("{:.1}%", f64::from(backend.slots) * 100.0 / SLOTS as f64),
            backend.flows.to_string(),
        ]
    };
    let headings = ["SERVICE", "BACKEND", "NAME", "STATE", "HEALTH", ">WEIGHT", ">SHARE", ">FLOWS"];
    common.output().report(&all.collect::<Vec<_>>(), |all| table(&headings, all.iter().map(row)))
}

pub fn services(common: &Common) -> Result<(), Problem> {
    let row = |service: &ServiceStatus| {
        let usable = service.backends.iter().filter(|it| it.slots > 0).count();
        vec![
            service.name.to_string(),
            service.vips.iter().map(ToString::to_string).collect::<Vec<_>>().join(","),
            service.mode.to_string(),
            service.obstacle.as_ref().map_or_else(|| "serving".into(), |it| it.cause.to_string()),
            format!("{usable}/{}", service.backends.len()),
            service.backends.iter().map(|it| u64::from(it.flows)).sum::<u64>().to_string(),
        ]
    };
    let (services, headings) = (
        common.client()?.status(&StatusQuery::default())?.services,
        ["SERVICE", "VIPS", "MODE", "STATE", ">USABLE", ">FLOWS"],
    );
    common.output().report(&services, |all| table(&headings, all.iter().map(row)))
}
