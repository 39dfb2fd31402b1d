//! What each `lb backend` verb changes, and when it refuses.

use std::time::Instant;

use anyhow::Result;
use lb_model::api::{BackendRequest, BackendVerb};
use lb_model::change::Change;
use lb_model::config::Tracking;
use lb_model::plan::{Member, Pool, Recheck};
use lb_model::problem::{Kind, Problem, count};

use super::commands::Draft;
use super::owner::Owner;

impl Owner {
    pub fn draft_backend(
        &self,
        draft: &mut Draft,
        verb: BackendVerb,
        request: &BackendRequest,
    ) -> Result<(), Problem> {
        let (config, address) = (&self.desired.config, request.address);
        let selected = match &request.service {
            _ if verb == BackendVerb::Add && (!request.all_services || config.services.is_empty()) => {
                let service = config.select_or_only(request.service.as_deref());
                Some(service.map_err(|problem| {
                    if problem.kind == Kind::Usage {
                        ambiguous(&self.roster.pools.iter().collect::<Vec<_>>(), request)
                    } else {
                        problem
                    }
                })?)
            }
            Some(selector) => Some(config.select(selector)?),
            None => None,
        };
        let selected = selected.map(|service| &service.name);
        let is_meant = |member: &&Member| address.covers(member.backend.address);
        let fits = |pool: &&Pool| {
            selected.is_none_or(|name| *name == pool.service.name)
                && (verb == BackendVerb::Add || pool.members.iter().any(|it| is_meant(&it)))
        };
        let pools: Vec<_> = self.roster.pools.iter().filter(fits).collect();
        if pools.len() > 1
            && !request.all_services
            && matches!(verb, BackendVerb::Weight | BackendVerb::Remove)
        {
            return Err(ambiguous(&pools, request));
        }
        if verb == BackendVerb::Enable || verb == BackendVerb::Remove && pools.is_empty() {
            let ended = draft.overrides.end_dormant_drains(config, address, selected);
            draft.receipt.changes.extend(
                ended.iter().map(|service| Change::of_backend(service, address, "its drain is forgotten")),
            );
        }
        if pools.is_empty() && draft.receipt.changes.is_empty() {
            let place = selected.map_or_else(|| "any service".to_owned(), |name| format!("service {name}"));
            let change = format!("backend {address} is not in {place}");
            if verb != BackendVerb::Remove {
                return Err(Problem::new(change).help("`lb status` lists the backends").kind(Kind::NotFound));
            }
            draft.receipt.changes.push(Change {
                service: None,
                backend: Some(address),
                change: change + "; nothing to remove",
            });
        }
        for pool in pools {
            if verb == BackendVerb::Add {
                let change = self.add(draft, pool, request)?;
                draft.receipt.changes.push(Change::of_backend(&pool.service.name, address, change));
                continue;
            }
            for member in pool.members.iter().filter(is_meant) {
                let change = match verb {
                    BackendVerb::Drain => self.drain(draft, pool, member, request)?,
                    BackendVerb::Remove => self.remove(draft, pool, member, request)?,
                    _ if member.leaving.is_some() && draft.receipt.changes.is_empty() => {
                        return Err(deleted(pool, member));
                    }
                    _ if member.leaving.is_some() => continue,
                    BackendVerb::Enable => self.enable(draft, pool, member),
                    BackendVerb::Weight | BackendVerb::Add => self.reweight(draft, pool, member, request)?,
                };
                draft.receipt.changes.push(Change::of_backend(
                    &pool.service.name,
                    member.backend.address,
                    change,
                ));
            }
        }
        Ok(())
    }

    /// `enable --wait` needs a new result, also of a backend that was enabled already. That one keeps taking flows.
    pub fn recheck(&mut self, changes: &[Change]) -> Result<()> {
        let since = Instant::now();
        for change in changes {
            let pools =
                self.roster.pools.iter_mut().filter(|it| Some(&it.service.name) == change.service.as_ref());
            for member in pools.flat_map(|pool| &mut pool.members) {
                if Some(member.backend.address) == change.backend {
                    let withholds_flows = member.recheck.is_some_and(|it| it.withholds_flows);
                    member.recheck = Some(Recheck { since, withholds_flows });
                }
            }
        }
        self.reconcile(false)
    }

    fn add(&self, draft: &mut Draft, pool: &Pool, request: &BackendRequest) -> Result<String, Problem> {
        let (service, address) = (&pool.service, request.address);
        match (service.backend(address), request.weight) {
            (Some(present), Some(weight)) if weight != present.weight => Err(Problem::new(format!(
                "backend {address} is already in service {}, with weight {}",
                service.name, present.weight
            ))
            .help(format!("run `lb backend weight {address} {weight}` to change that"))),
            (Some(_), _) => Ok("already there".into()),
            (None, weight) => {
                let weight = weight.unwrap_or_default();
                draft.overrides.set_weight(&self.desired.file, service, address, weight);
                draft.overrides.set_drain(&self.desired.file, service, address, false);
                Ok(format!("added, with weight {weight}"))
            }
        }
    }

    fn drain(
        &self,
        draft: &mut Draft,
        pool: &Pool,
        member: &Member,
        request: &BackendRequest,
    ) -> Result<String, Problem> {
        let (service, address) = (&pool.service, member.backend.address);
        if service.tracking == Tracking::None {
            let cause = format!(
                "service {} has tracking = \"none\", so a drain moves its flows at once",
                service.name
            );
            if request.wait {
                return Err(Problem::new(format!("cannot wait for the flows of {address}"))
                    .because(cause)
                    .help("drain without --wait, or set tracking = \"flows\""));
            }
            draft.receipt.warnings.extend((!service.second_chance).then_some(cause));
        }
        let tries_all = pool.tries_all();
        let is_usable = |member: &Member| member.bar(service, tries_all).is_none();
        let others = pool
            .members
            .iter()
            .any(|other| !request.address.covers(other.backend.address) && is_usable(other));
        if is_usable(member) && !others && !request.force {
            return Err(Problem::new(format!(
                "{address} is the last usable backend of service {}",
                service.name
            ))
            .because("without it, new flows would be dropped")
            .help("add or enable another first, or use --force"));
        }
        draft.overrides.set_drain(&self.desired.file, service, address, true);
        Ok(if member.backend.drain || member.leaving.is_some() { "already draining" } else { "draining" }
            .into())
    }

    fn enable(&self, draft: &mut Draft, pool: &Pool, member: &Member) -> String {
        draft.overrides.set_drain(&self.desired.file, &pool.service, member.backend.address, false);
        if member.backend.drain { "enabled" } else { "already enabled" }.into()
    }

    fn reweight(
        &self,
        draft: &mut Draft,
        pool: &Pool,
        member: &Member,
        request: &BackendRequest,
    ) -> Result<String, Problem> {
        let weight = request
            .weight
            .ok_or_else(|| Problem::new("no weight is given").help("give 0 to 65535").kind(Kind::Usage))?;
        draft.overrides.set_weight(&self.desired.file, &pool.service, member.backend.address, weight);
        let before = member.backend.weight;
        Ok(if before == weight {
            format!("already has weight {weight}")
        } else {
            format!("weight {before} -> {weight}")
        })
    }

    fn remove(
        &self,
        draft: &mut Draft,
        pool: &Pool,
        member: &Member,
        request: &BackendRequest,
    ) -> Result<String, Problem> {
        let (service, address) = (&pool.service, member.backend.address);
        let counts = self.flows_of(draft, &service.name)?;
        if counts.is_none() && !request.force {
            return Err(Problem::new(format!("cannot count the flows of backend {address}"))
                .because("the last write to the data path failed")
                .help("see the daemon's log for why, and try again; or use --force"));
        }
        let flows =
            counts.into_iter().flatten().find(|(it, _)| *it == address).map(|it| it.1).unwrap_or_default();
        if flows.live > 0 && !request.force {
            return Err(Problem::new(format!(
                "backend {address} has {} in service {}",
                count(flows.live, "live flow"),
                service.name
            ))
            .because("removing it would break them")
            .help(format!("run `lb backend drain {address} --wait` first, or use --force")));
        }
        draft.overrides.remove_backend(&self.desired.file, service, address);
        // This node cannot count the flows on other nodes, nor those that a second chance leads there.
        if !request.force && service.keeps_flows() && (self.desired.shared.is_some() || service.second_chance)
        {
            return Ok("deleted; it goes when its flows end".into());
        }
        if !request.force && service.keeps_flows() {
            draft.unused.push((service.name.clone(), address));
        }
        draft.evicted.push((service.name.clone(), address));
        Ok(match flows.live + flows.idle {
            0 => "removed".into(),
            _ => format!("removed, with {} and {} idle", count(flows.live, "live flow"), flows.idle),
        })
    }
}

fn ambiguous(pools: &[&Pool], request: &BackendRequest) -> Problem {
    let names: Vec<_> = pools.iter().take(5).map(|pool| pool.service.name.as_str()).collect();
    let more = if pools.len() > names.len() { ", …" } else { "" };
    Problem::new(format!(
        "{} services fit backend {}: {}{more}",
        pools.len(),
        request.address,
        names.join(", ")
    ))
    .help("pick one with --service NAME, or use --all-services")
    .kind(Kind::Usage)
}

fn deleted(pool: &Pool, member: &Member) -> Problem {
    let (address, service) = (member.backend.address, &pool.service.name);
    Problem::new(format!(
        "backend {address} was deleted from service {service}, and is only finishing its flows"
    ))
    .help(format!("run `lb backend add {address} --service {service}` to bring it back"))
}
