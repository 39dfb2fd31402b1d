//! What each `lb backend` verb changes, and when it refuses.

use std::collections::BTreeSet;

use super::draft::{Draft, Untracked};
use super::refusal::{self, Refusal};
use crate::api::{BackendRequest, BackendVerb};
use crate::change::Change;
use crate::config::{BackendAddress, ServiceName, Tracking};
use crate::overrides::Deadline;
use crate::plan::{Member, Pool, Selection};
use crate::problem::{Kind, Problem, count};
use crate::state::State;
use crate::time::Now;

pub(super) fn edit(
    draft: &mut Draft,
    verb: BackendVerb,
    request: &BackendRequest,
    now: Now,
) -> Result<(), Refusal> {
    admit(verb, request)?;
    let (state, selector) = (draft.before, &request.address);
    let adds_address = verb == BackendVerb::Add && selector.address().is_some();
    let selected = select(state, adds_address, request)?;
    let takes_departed = verb == BackendVerb::Remove && request.force;
    let is_meant =
        |member: &&Member| selector.picks(&member.backend) && (takes_departed || !member.drain.has_departed);
    let fits = |pool: &&Pool| {
        selected.is_none_or(|name| *name == pool.service.name)
            && (adds_address || pool.members.iter().any(|it| is_meant(&it)))
    };
    let pools: Vec<_> = state.pools.iter().filter(fits).collect();
    // Pools often reuse a name such as `s1` for different hosts.
    let meant = pools.iter().flat_map(|pool| pool.members.iter().filter(is_meant));
    let hosts: BTreeSet<_> = meant.map(|it| it.backend.address.ip).collect();
    let needs_one = !matches!(verb, BackendVerb::Drain | BackendVerb::Enable) || hosts.len() > 1;
    if pools.len() > 1 && !request.all_services && needs_one {
        return Err(ambiguous(pools, request));
    }
    if let Some(address) = selector.address() {
        edit_absent(draft, verb, address, selected, pools.is_empty());
    }
    if pools.is_empty() && draft.receipt.changes.is_empty() {
        if verb != BackendVerb::Remove {
            return Err(Refusal::NoSuchBackend { backend: selector.clone(), service: selected.cloned() });
        }
        let change = refusal::not_in(selector, selected) + "; nothing to remove";
        draft
            .receipt
            .changes
            .push(Change { backend: selector.address(), ..Change::of_node(change).repeat_if(true) });
    }
    for pool in pools {
        let service = &pool.service.name;
        if let Some(address) = selector.address().filter(|_| adds_address) {
            let change = add(draft, pool, address, request)?;
            draft.receipt.changes.push(change);
            continue;
        }
        for member in pool.members.iter().filter(is_meant) {
            let backend = member.backend.address;
            let change = match verb {
                BackendVerb::Drain => drain(draft, pool, member, request, now)?,
                BackendVerb::Remove => {
                    Change::of_backend(service, backend, remove(draft, pool, member, request.force)?)
                }
                _ if member.leaving.is_some() && draft.receipt.changes.is_empty() => {
                    return Err(Refusal::Leaving { backend, service: service.clone() });
                }
                _ if member.leaving.is_some() => continue,
                BackendVerb::Enable => enable(draft, pool, member),
                BackendVerb::Add => add(draft, pool, backend, request)?,
                BackendVerb::Weight => reweight(draft, pool, member, request)?,
            };
            draft.receipt.changes.push(change);
        }
    }
    Ok(())
}

/// Refuses a field that the verb would ignore.
fn admit(verb: BackendVerb, request: &BackendRequest) -> Result<(), Problem> {
    let (error, help) = match request.deadline_seconds {
        Some(_) if verb != BackendVerb::Drain => {
            ("only a drain has a deadline", "leave out `deadline_seconds`")
        }
        Some(seconds) if seconds > Deadline::MAX_SECONDS => ("the deadline is out of range", "use 0s to 7d"),
        _ if request.name.is_some() && verb != BackendVerb::Add => {
            ("only `add` gives a name", "leave out `name`")
        }
        _ => return Ok(()),
    };
    Err(Problem::new(error).help(help).kind(Kind::Usage))
}

/// For the overrides of an address that the config lacks now. `is_in_no_pool` holds if no member has it either.
fn edit_absent(
    draft: &mut Draft,
    verb: BackendVerb,
    address: BackendAddress,
    selected: Option<&ServiceName>,
    is_in_no_pool: bool,
) {
    let removes_absent = verb == BackendVerb::Remove && is_in_no_pool;
    if removes_absent {
        for service in draft.overrides.remove_absent_backend(draft.file(), address, selected) {
            let change = "not in the file now; it takes no flows should it return";
            draft.receipt.changes.push(Change::of_backend(&service, address, change));
        }
    }
    if verb == BackendVerb::Enable || removes_absent && draft.receipt.changes.is_empty() {
        for service in draft.overrides.end_dormant_drains(draft.before.config(), address, selected) {
            draft.receipt.changes.push(Change::of_backend(&service, address, "its drain is forgotten"));
        }
    }
}

/// The one service that the request is for. None if it is for every service that fits.
fn select<'a>(
    state: &'a State,
    adds_address: bool,
    request: &BackendRequest,
) -> Result<Option<&'a ServiceName>, Refusal> {
    let config = state.config();
    let needs_one = adds_address && (!request.all_services || config.services.is_empty());
    match &request.service {
        Some(selector) => Ok(Some(&config.select(selector)?.name)),
        None if !needs_one => Ok(None),
        None if config.services.len() > 1 => Err(ambiguous(state.pools.iter(), request)),
        None => Ok(Some(&config.select_or_only(None)?.name)),
    }
}

fn ambiguous<'a>(pools: impl IntoIterator<Item = &'a Pool>, request: &BackendRequest) -> Refusal {
    let services = pools.into_iter().map(|pool| pool.service.name.clone()).collect();
    Refusal::Ambiguous { backend: request.address.clone(), services }
}

/// On a backend that is there, it applies the weight and the name that are given.
fn add(
    draft: &mut Draft,
    pool: &Pool,
    backend: BackendAddress,
    request: &BackendRequest,
) -> Result<Change, Refusal> {
    let (service, mut changes) = (&pool.service, Vec::new());
    let present = service.backend(backend);
    match (present, request.weight) {
        (Some(present), Some(weight)) if weight != present.weight => {
            draft.overrides.set_weight(draft.file(), service, backend, weight);
            changes.push(format!("weight {} -> {weight}", present.weight));
        }
        (Some(_), _) => {}
        (None, weight) => {
            let in_file = draft.file().service(&service.name).and_then(|it| it.backend(backend));
            let found = in_file.filter(|it| it.discovered).map(|it| it.weight);
            let weight = weight.or(found).unwrap_or_default();
            draft.overrides.set_weight(draft.file(), service, backend, weight);
            draft.overrides.set_drain(draft.file(), service, backend, false);
            changes.push(format!("added, with weight {weight}"));
        }
    }
    if let Some(name) =
        request.name.as_ref().filter(|&name| present.is_none_or(|it| it.name.as_ref() != Some(name)))
    {
        let listed = draft.file().service(&service.name).into_iter().flat_map(|it| &it.backends);
        if let Some(other) = service
            .backends
            .iter()
            .chain(listed)
            .find(|it| it.name.as_ref() == Some(name) && it.address != backend)
        {
            return Err(Refusal::NameTaken {
                name: name.clone(),
                by: other.address,
                service: service.name.clone(),
            });
        }
        draft.overrides.set_name(draft.file(), service, backend, name.clone());
        changes.push(format!("named {name}"));
    }
    let text = if changes.is_empty() { "already there".into() } else { changes.join("; ") };
    Ok(Change::of_backend(&service.name, backend, text).repeat_if(changes.is_empty()))
}

fn drain(
    draft: &mut Draft,
    pool: &Pool,
    member: &Member,
    request: &BackendRequest,
    now: Now,
) -> Result<Change, Refusal> {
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
        rest.members.retain(|other| !request.address.picks(&other.backend));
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
    let state = if member.is_draining() { "already draining" } else { "draining" };
    let asked =
        request.deadline_seconds.filter(|&seconds| member.deadline.is_none_or(|it| it.seconds != seconds));
    let new = asked.map(|seconds| Deadline::after(seconds, now));
    if let Some(deadline) = new {
        draft.overrides.set_deadline(draft.file(), service, backend, deadline);
    }
    let text =
        new.or(member.deadline).map_or_else(|| state.into(), |deadline| format!("{state}; {deadline}"));
    Ok(Change::of_backend(&service.name, backend, text).repeat_if(member.is_draining() && new.is_none()))
}

fn enable(draft: &mut Draft, pool: &Pool, member: &Member) -> Change {
    draft.overrides.set_drain(draft.file(), &pool.service, member.backend.address, false);
    let text = if member.backend.drain { "enabled" } else { "already enabled" };
    Change::of_backend(&pool.service.name, member.backend.address, text).repeat_if(!member.backend.drain)
}

fn reweight(
    draft: &mut Draft,
    pool: &Pool,
    member: &Member,
    request: &BackendRequest,
) -> Result<Change, Refusal> {
    let (before, weight) = (member.backend.weight, request.weight.ok_or(Refusal::NoWeightGiven)?);
    draft.overrides.set_weight(draft.file(), &pool.service, member.backend.address, weight);
    let text = if before == weight {
        format!("already has weight {weight}")
    } else {
        format!("weight {before} -> {weight}")
    };
    Ok(Change::of_backend(&pool.service.name, member.backend.address, text).repeat_if(before == weight))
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
