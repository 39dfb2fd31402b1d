//! What each `lb backend` verb changes, and when it refuses.

use super::draft::{Draft, Untracked};
use super::refusal::{self, Refusal};
use crate::api::{BackendRequest, BackendVerb};
use crate::change::Change;
use crate::config::{ServiceName, Tracking};
use crate::plan::{Member, Pool, Selection};
use crate::problem::count;
use crate::state::State;

pub(super) fn edit(draft: &mut Draft, verb: BackendVerb, request: &BackendRequest) -> Result<(), Refusal> {
    let (state, address) = (draft.before, request.address);
    let selected = select(state, verb, request)?;
    let takes_departed = verb == BackendVerb::Remove && request.force;
    let is_meant = |member: &&Member| {
        address.covers(member.backend.address) && (takes_departed || !member.drain.has_departed)
    };
    let fits = |pool: &&Pool| {
        selected.is_none_or(|name| *name == pool.service.name)
            && (verb == BackendVerb::Add || pool.members.iter().any(|it| is_meant(&it)))
    };
    let pools: Vec<_> = state.pools.iter().filter(fits).collect();
    if pools.len() > 1 && !request.all_services && matches!(verb, BackendVerb::Weight | BackendVerb::Remove) {
        return Err(ambiguous(pools, request));
    }
    if verb == BackendVerb::Remove && pools.is_empty() {
        for service in draft.overrides.remove_absent_backend(draft.file(), address, selected) {
            let change = "not in the file now; it takes no flows should it return";
            draft.receipt.changes.push(Change::of_backend(&service, address, change));
        }
    }
    if verb == BackendVerb::Enable
        || verb == BackendVerb::Remove && pools.is_empty() && draft.receipt.changes.is_empty()
    {
        for service in draft.overrides.end_dormant_drains(state.config(), address, selected) {
            draft.receipt.changes.push(Change::of_backend(&service, address, "its drain is forgotten"));
        }
    }
    if pools.is_empty() && draft.receipt.changes.is_empty() {
        if verb != BackendVerb::Remove {
            return Err(Refusal::NoSuchBackend { backend: address, service: selected.cloned() });
        }
        let change = refusal::not_in(address, selected) + "; nothing to remove";
        draft.receipt.changes.push(Change { service: None, backend: Some(address), change });
    }
    for pool in pools {
        let service = &pool.service.name;
        if verb == BackendVerb::Add {
            let change = add(draft, pool, request)?;
            draft.receipt.changes.push(Change::of_backend(service, address, change));
            continue;
        }
        for member in pool.members.iter().filter(is_meant) {
            let backend = member.backend.address;
            let change = match verb {
                BackendVerb::Drain => drain(draft, pool, member, request)?,
                BackendVerb::Remove => remove(draft, pool, member, request.force)?,
                _ if member.leaving.is_some() && draft.receipt.changes.is_empty() => {
                    return Err(Refusal::Leaving { backend, service: service.clone() });
                }
                _ if member.leaving.is_some() => continue,
                BackendVerb::Enable => enable(draft, pool, member),
                BackendVerb::Weight | BackendVerb::Add => reweight(draft, pool, member, request)?,
            };
            draft.receipt.changes.push(Change::of_backend(service, backend, change));
        }
    }
    Ok(())
}

/// The one service that the request is for. None if it is for every service that fits.
fn select<'a>(
    state: &'a State,
    verb: BackendVerb,
    request: &BackendRequest,
) -> Result<Option<&'a ServiceName>, Refusal> {
    let config = state.config();
    let needs_one = verb == BackendVerb::Add && (!request.all_services || config.services.is_empty());
    match &request.service {
        Some(selector) => Ok(Some(&config.select(selector)?.name)),
        None if !needs_one => Ok(None),
        None if config.services.len() > 1 => Err(ambiguous(state.pools.iter(), request)),
        None => Ok(Some(&config.select_or_only(None)?.name)),
    }
}

fn ambiguous<'a>(pools: impl IntoIterator<Item = &'a Pool>, request: &BackendRequest) -> Refusal {
    let services = pools.into_iter().map(|pool| pool.service.name.clone()).collect();
    Refusal::Ambiguous { backend: request.address, services }
}

fn add(draft: &mut Draft, pool: &Pool, request: &BackendRequest) -> Result<String, Refusal> {
    let (service, backend) = (&pool.service, request.address);
    match (service.backend(backend), request.weight) {
        (Some(present), Some(asked)) if asked != present.weight => Err(Refusal::HasOtherWeight {
            backend,
            service: service.name.clone(),
            present: present.weight,
            asked,
        }),
        (Some(_), _) => Ok("already there".into()),
        (None, weight) => {
            let in_file = draft.file().service(&service.name).and_then(|it| it.backend(backend));
            let found = in_file.filter(|it| it.discovered).map(|it| it.weight);
            let weight = weight.or(found).unwrap_or_default();
            draft.overrides.set_weight(draft.file(), service, backend, weight);
            draft.overrides.set_drain(draft.file(), service, backend, false);
            Ok(format!("added, with weight {weight}"))
        }
    }
}

fn drain(
    draft: &mut Draft,
    pool: &Pool,
    member: &Member,
    request: &BackendRequest,
) -> Result<String, Refusal> {
    let (service, backend) = (&pool.service, member.backend.address);
    if service.tracking == Tracking::None {
        if request.wait {
            return Err(Refusal::Untracked { backend, service: service.name.clone() });
        }
        if !service.second_chance {
            draft.receipt.warnings.push(refusal::untracked(&service.name));
        }
    }
    if Selection::of(pool).takes_flows(member) && !request.force {
        let mut rest = pool.clone();
        rest.members.retain(|other| !request.address.covers(other.backend.address));
        let (selection, name) = (Selection::of(&rest), service.name.clone());
        // Nor may it leave a pool that was up with nothing but backends that are down.
        let is_down = selection.tries_all && !Selection::of(pool).tries_all
            || !rest.members.iter().any(|other| selection.takes_flows(other));
        if is_down && selection.usable > 0 {
            return Err(Refusal::TooFewLeft { backend, service: name, least: service.min_backends });
        } else if is_down {
            return Err(Refusal::LastUsable { backend, service: name });
        }
    }
    draft.overrides.set_drain(draft.file(), service, backend, true);
    Ok(if member.is_draining() { "already draining" } else { "draining" }.into())
}

fn enable(draft: &mut Draft, pool: &Pool, member: &Member) -> String {
    draft.overrides.set_drain(draft.file(), &pool.service, member.backend.address, false);
    if member.backend.drain { "enabled" } else { "already enabled" }.into()
}

fn reweight(
    draft: &mut Draft,
    pool: &Pool,
    member: &Member,
    request: &BackendRequest,
) -> Result<String, Refusal> {
    let (before, weight) = (member.backend.weight, request.weight.ok_or(Refusal::NoWeightGiven)?);
    draft.overrides.set_weight(draft.file(), &pool.service, member.backend.address, weight);
    Ok(if before == weight {
        format!("already has weight {weight}")
    } else {
        format!("weight {before} -> {weight}")
    })
}

fn remove(draft: &mut Draft, pool: &Pool, member: &Member, is_forced: bool) -> Result<String, Refusal> {
    let (service, backend) = (&pool.service, member.backend.address);
    let flows = match draft.flows_of(pool, backend) {
        None if !is_forced => return Err(Refusal::FlowsUnknown { backend }),
        Some(flows) if !is_forced && flows.live > 0 => {
            return Err(Refusal::HasFlows { backend, service: service.name.clone(), live: flows.live });
        }
        Some(flows) if !is_forced && flows.untracked == Untracked::Live => {
            return Err(Refusal::MayHaveFlows { backend, service: service.name.clone() });
        }
        flows => flows.unwrap_or_default(),
    };
    draft.overrides.remove_backend(draft.file(), service, backend);
    if !is_forced && service.keeps_flows() {
        // This node cannot count the flows on other nodes, nor those that only a second chance leads to the backend.
        let has_other_nodes = draft.before.desired.shared.is_some() || draft.before.config().sync.is_some();
        if has_other_nodes || service.second_chance {
            return Ok("deleted; it goes when its flows end".into());
        }
        draft.found_unused.push((pool.key, backend));
    }
    if flows.untracked != Untracked::None || service.tracking == Tracking::None {
        let warning = format!("backend {backend} may have had untracked flows in service {}", service.name);
        draft.receipt.warnings.push(warning);
    }
    if is_forced || flows.closed == 0 {
        draft.evicted.push((service.name.clone(), backend));
    } else {
        draft.departed.push((pool.key, backend));
    }
    Ok(match flows.live + flows.idle {
        0 => "removed".into(),
        _ => format!("removed, with {} and {} idle", count(flows.live, "live flow"), flows.idle),
    })
}
