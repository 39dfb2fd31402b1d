//! `lb service add` and `lb service remove`.

use super::draft::Draft;
use super::refusal::Refusal;
use crate::api::AddService;
use crate::change::Change;
use crate::config::Service;
use crate::problem::{Quoted, count};

pub(super) fn add(draft: &mut Draft, request: &AddService) -> Result<(), Refusal> {
    let AddService { name, vips, mode, algorithm } = request.clone();
    let service = Service { mode, algorithm, ..Service::new(name, vips) };
    let present = draft.before.config().service(&service.name);
    let change = match present {
        Some(it) if (&it.vips, it.mode, it.algorithm) == (&service.vips, mode, algorithm) => "already there",
        Some(_) => return Err(Refusal::ServiceExists(service.name)),
        None => {
            // Validate first: once it is an override, a service with a VIP of the file's is merged into the file's service.
            let mut config = draft.before.config().clone();
            config.services.push(service.clone());
            config.validate()?;
            draft.overrides.add_service(&service);
            "added"
        }
    };
    draft.receipt.changes.push(Change::of_service(&service.name, change).repeat_if(present.is_some()));
    Ok(())
}

pub(super) fn remove(draft: &mut Draft, selector: &str) -> Result<(), Refusal> {
    let Ok(service) = draft.before.config().select(selector) else {
        let change = format!("there is no service {}; nothing to remove", Quoted(selector));
        draft.receipt.changes.push(Change::of_node(change).repeat_if(true));
        return Ok(());
    };
    if let Some(origin) = &service.origin {
        return Err(Refusal::FromCluster(service.name.clone(), origin.clone()));
    }
    let mut live = 0;
    for pool in draft.before.pools.iter().filter(|pool| pool.service.name == service.name) {
        let flows = pool.members.iter().filter_map(|it| draft.flows_of(pool, it.backend.address));
        live += flows.map(|it| it.live).sum::<u32>();
    }
    draft.overrides.remove_service(draft.file(), service);
    let change = if draft.has_counts() {
        format!("removed, with {}", count(live, "live flow"))
    } else {
        "removed, which ends its flows".into()
    };
    draft.receipt.changes.push(Change::of_service(&service.name, change));
    Ok(())
}
