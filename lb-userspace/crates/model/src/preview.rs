//! Says what a reload, a push or a restart changes.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use anyhow::Result;
use lb_table::Table;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::api::Receipt;
use crate::change::{Change, DENIALS_CHANGED};
use crate::config::{Config, Denied, FlowSync, Service, ServiceName, Vip};
use crate::desired::Desired;
use crate::histories::Histories;
use crate::overrides::Overrides;
use crate::plan::{Pool, PoolKey, Pools, Recipe, Selection};
use crate::problem::count;
use crate::state::State;

/// What going from one state to the other changes, and the tables in which that moves slots.
pub fn of(before: &State, after: &State) -> (Receipt, Moves) {
    let new = &after.desired;
    let changes = changes(before, after);
    let receipt = Receipt {
        changed: !changes.is_empty()
            || before.desired.overrides.describe(before.config()) != new.overrides.describe(&new.config),
        changes,
        warnings: warnings(before, after),
        slots_moved: None,
        overrides: Some(new.overrides.describe(&new.config)),
    };
    (receipt, Moves::between(before, after))
}

pub fn warnings(before: &State, after: &State) -> Vec<String> {
    [
        after.config().warnings(),
        losses(&before.desired, &after.desired),
        switches(&before.pools, &after.pools),
        wide_moves(&before.pools, &after.pools),
    ]
    .concat()
}

pub fn changes(before: &State, after: &State) -> Vec<Change> {
    let mut changes = Vec::new();
    let (was, now) = (before.config(), after.config());
    let mut global = |change: String| changes.push(Change::of_node(change));
    for (these, those, verb) in [(now, was, "attached"), (was, now, "detached")] {
        let only = these.interfaces.iter().filter(|name| !those.interfaces.contains(name));
        only.for_each(|name| global(format!("interface {name}: {verb}")));
    }
    if was.announce != now.announce {
        global(format!("announce: {} -> {}", was.announce, now.announce));
    }
    if was.route_table != now.route_table {
        global(format!("route_table: {} -> {}", was.route_table, now.route_table));
    }
    if was.nat != now.nat {
        global("nat_sources or nat_ports: changed".into());
    }
    if was.peers != now.peers {
        global("peers: changed".into());
    }
    sync_change(was.sync.as_ref(), now.sync.as_ref()).into_iter().for_each(&mut global);
    if was.unmatched != now.unmatched {
        global(format!("unmatched: {} -> {}", was.unmatched, now.unmatched));
    }
    if was.kubernetes != now.kubernetes {
        global("kubernetes: changed".into());
    }
    if was.hash_key != now.hash_key {
        global("hash_key: changed, which puts flows in other slots".into());
    }
    let denials = denied_changes(&was.denied, &now.denied).into_iter();
    changes.extend(denials.map(|change| Change::of_node(change).in_public(DENIALS_CHANGED)));
    let mut old = before.pools.by_key();
    for pool in after.pools.iter() {
        let service = &pool.service;
        match old.remove(&pool.key) {
            Some(old) if old.service == *service => {}
            Some(old) => compare(&old.service, service, &mut changes),
            None => {
                let backends = crate::problem::count(service.backends.len(), "backend");
                changes.push(Change::of_service(&service.name, format!("added, with {backends}")));
            }
        }
    }
    let deadlines = after
        .desired
        .overrides
        .deadlines()
        .filter(|it| before.desired.overrides.deadlines().all(|old| old != *it));
    changes.extend(
        deadlines
            .map(|(service, backend, deadline)| Change::of_backend(service, backend, deadline.to_string())),
    );
    let removed = before.pools.iter().filter(|pool| old.contains_key(&pool.key));
    changes
        .extend(removed.map(|pool| Change::of_service(&pool.service.name, "removed, which ends its flows")));
    changes
}

fn denied_changes(was: &Denied, now: &Denied) -> Vec<String> {
    let mut changes = Vec::new();
    for (key, was, now) in [("deny", &*was.listed, &*now.listed), ("deny_file", was.in_file(), now.in_file())]
    {
        if was != now {
            let [was, now] = [was, now].map(|list| list.iter().collect::<FxHashSet<_>>());
            let (added, removed) = (now.difference(&was).count(), was.difference(&now).count());
            changes.push(format!("{key}: {added} added and {removed} removed, which leaves {}", now.len()));
        }
    }
    let [before, after] =
        [was, now].map(|it| it.by_command.iter().map(|it| (it.prefix, it)).collect::<BTreeMap<_, _>>());
    let added = after.iter().filter(|(prefix, denial)| before.get(prefix) != Some(denial));
    changes.extend(added.map(|(prefix, denial)| format!("{prefix}: denied{}", denial.end())));
    let ended = before.keys().filter(|prefix| !after.contains_key(prefix));
    changes.extend(ended.map(|prefix| format!("{prefix}: no longer denied by command")));
    changes
}

const NO_SERVICES: &str = "the config has no services now; if the file was cut off, put it back and reload";

/// The changes made by command that `after` puts out of force, or moves to where they may surprise.
pub fn override_losses(before: &Overrides, after: &Desired) -> Vec<String> {
    let Desired { file, overrides, config, .. } = after;
    let kinds = [
        ("ends with its service", before.ended_with_service(overrides, config)),
        ("ends, as the file no longer lists its backend", before.ended_with_backend(overrides, file)),
        ("waits for its service or backend", overrides.waiting(file)),
        ("follows its service to a new name", before.renamed_removals(overrides, file)),
    ];
    let warn = |(fate, changes): (&'static str, Vec<Change>)| {
        changes.into_iter().map(move |it| format!("this change made by command {fate}: {it}"))
    };
    kinds.into_iter().flat_map(warn).collect()
}

fn sync_change(was: Option<&FlowSync>, now: Option<&FlowSync>) -> Option<String> {
    Some(match (was, now) {
        _ if was == now => return None,
        (_, None) => "flow sync: off".into(),
        (_, Some(now)) => {
            format!(
                "flow sync: {} flows, on port {}, with {}",
                now.flows,
                now.port,
                count(now.keys.len(), "key")
            )
        }
    })
}

pub fn lost_history(name: &ServiceName) -> String {
    format!(
        "service {name} loses the history of its slots, which ends the connections that only a second chance kept"
    )
}

/// What a reload ends that the operator may not expect.
fn losses(before: &Desired, after: &Desired) -> Vec<String> {
    let sources = before
        .config
        .nat
        .sources
        .difference(&after.config.nat.sources)
        .filter(|_| before.config.translates());
    override_losses(&before.overrides, after)
        .into_iter()
        .chain(
            (after.file.services.is_empty() && !before.file.services.is_empty())
                .then(|| NO_SERVICES.to_owned()),
        )
        .chain(sources.copied().map(lost_source))
        .chain(released_sources(&before.config, &after.config))
        .chain(Histories::of(&before.config).lost_under(&after.config).map(lost_history))
        .collect()
}

/// The flows that a start ends in the data path that it adopts. Each side has its pools and its NAT sources.
pub fn start_losses(before: (&Pools, &BTreeSet<IpAddr>), after: (&Pools, &BTreeSet<IpAddr>)) -> Vec<String> {
    let kept = after.0.by_key();
    let removed = before.0.iter().filter(|pool| !kept.contains_key(&pool.key));
    let staying = before.0.iter().filter(|pool| kept.contains_key(&pool.key));
    let old_vips = staying.flat_map(|pool| &pool.service.vips);
    let lost_vips = Vip::not_covered(old_vips, after.0.iter().flat_map(|pool| &pool.service.vips));
    (removed.map(|pool| format!("service {} is removed, which ends its flows", pool.service.name)))
        .chain(
            lost_vips
                .iter()
                .map(|vip| format!("VIP {vip} is removed in whole or in part, which ends those flows")),
        )
        .chain((after.0.is_empty() && !before.0.is_empty()).then(|| NO_SERVICES.to_owned()))
        .chain(switches(before.0, after.0))
        .chain(wide_moves(before.0, after.0))
        .chain(before.1.difference(after.1).copied().map(lost_source))
        .collect()
}

fn released_sources(was: &Config, now: &Config) -> Option<String> {
    let source = was.nat.sources.intersection(&now.nat.sources).next()?;
    if !was.translates() || was.shares_nat_sources() || !now.shares_nat_sources() {
        return None;
    }
    Some(format!(
        "with flow sync, nat_sources such as {source} follow announce = \"{}\", and lb no longer holds them; their flows \
         stall until VRRP or a route brings the replies here",
        now.announce
    ))
}

fn lost_source(source: IpAddr) -> String {
    format!("{source} leaves nat_sources, which ends the flows that use it")
}

fn switches(before: &Pools, after: &Pools) -> Vec<String> {
    let old = before.by_key();
    let switches = |new: &&Pool| {
        old.get(&new.key).is_some_and(|old| old.service.translates() != new.service.translates())
    };
    let warning = |pool: &Pool| {
        format!(
            "service {} changes to or from mode \"fullnat\" or \"nat\", which ends its flows",
            pool.service.name
        )
    };
    after.iter().filter(switches).map(warning).collect()
}

/// The flow table does not store a flow's VIP, and a wide prefix has too many to try each.
fn wide_moves(before: &Pools, after: &Pools) -> Vec<String> {
    let wide = |pools: &Pools| -> Vec<_> {
        let all = pools.iter().flat_map(|pool| pool.service.vips.iter().map(|&vip| (vip, pool.key)));
        all.filter(|(vip, _)| vip.prefix().is_wide()).collect()
    };
    let (old, new) = (wide(before), wide(after));
    let owner = |vips: &[(Vip, PoolKey)], part: &Vip| {
        vips.iter().filter(|(vip, _)| vip.covers(part)).max_by_key(|(vip, _)| vip.precedence()).map(|it| it.1)
    };
    let parts: BTreeSet<_> = old.iter().chain(&new).map(|&(vip, _)| vip).collect();
    let moves = |part: &Vip| owner(&old, part).zip(owner(&new, part)).is_some_and(|(from, to)| from != to);
    let warning =
        |vip| format!("{vip} moves to another service; outside NAT, its flows go by that service's table");
    parts.into_iter().filter(moves).map(warning).collect()
}

fn compare(old: &Service, new: &Service, changes: &mut Vec<Change>) {
    let name = &new.name;
    if old.name != *name {
        changes.push(Change::of_service(name, format!("renamed from {}", old.name)));
    }
    let mut keys: BTreeMap<_, [Option<String>; 2]> = BTreeMap::new();
    for (side, service) in [old, new].into_iter().enumerate() {
        for (key, value) in service.keys() {
            keys.entry(key).or_default()[side] = Some(value);
        }
    }
    for (key, values) in keys.into_iter().filter(|(_, [old, new])| old != new) {
        let [old, new] = values.map(|value| value.unwrap_or_else(|| "the default".into()));
        changes.push(
            Change::of_service(name, format!("{key} {old} -> {new}")).in_public(format!("{key} has changed")),
        );
    }
    let mut before: FxHashMap<_, _> = old.backends.iter().map(|backend| (backend.address, backend)).collect();
    for backend in &new.backends {
        let mut say = |change: String| changes.push(Change::of_backend(name, backend.address, change));
        let before = before.remove(&backend.address);
        match before {
            None => say(format!("added, with weight {}", backend.weight)),
            Some(before) if before.weight != backend.weight => {
                say(format!("weight {} -> {}", before.weight, backend.weight));
            }
            Some(_) => {}
        }
        if before.is_some_and(|before| before.name != backend.name) {
            say(backend.name.as_ref().map_or_else(|| "no name".into(), |name| format!("named {name}")));
        }
        if before.is_some_and(|before| before.backup) != backend.backup {
            say(if backend.backup { "a backup" } else { "no longer a backup" }.into());
        }
        if before.and_then(|before| before.max_flows) != backend.max_flows {
            say(backend
                .max_flows
                .map_or_else(|| "no max_flows".into(), |limit| format!("max_flows {limit}")));
        }
        if let Some(before) = before {
            if before.server_id != backend.server_id {
                say(backend
                    .server_id
                    .as_ref()
                    .map_or_else(|| "no server_id".into(), |id| format!("server_id {id}")));
            }
            let own =
                [("check", before.checks != backend.checks), ("notify", before.notify != backend.notify)];
            for (key, _) in own.into_iter().filter(|&(_, has_changed)| has_changed) {
                let [old, new] =
                    [before, backend].map(|it| it.key(key).unwrap_or_else(|| "the service's".into()));
                let change = Change::of_backend(name, backend.address, format!("{key} {old} -> {new}"));
                changes.push(change.in_public(format!("{key} has changed")));
            }
        }
        if before.is_some_and(|before| before.drain) != backend.drain {
            changes.push(Change::of_backend(
                name,
                backend.address,
                if backend.drain { "draining" } else { "enabled" },
            ));
        }
    }
    let deleted = old.backends.iter().filter(|backend| before.contains_key(&backend.address));
    changes.extend(
        deleted.map(|it| Change::of_backend(name, it.address, "deleted; it goes when its flows end")),
    );
}

/// The recipes that change, before and after.
pub struct Moves(Vec<(ServiceName, Option<Recipe>, Recipe)>);

impl Moves {
    /// Supposes that new backends pass their checks.
    fn between(before: &State, after: &State) -> Self {
        let recipe = |pool: &Pool, config: &Config| {
            let selection = Selection::of(pool);
            Recipe::new(&pool.service, &pool.members, &config.hash_key, |it| {
                let may_pass = it.configured_exclusion().is_none() && !it.is_settled(&pool.service);
                selection.takes_flows(it) || may_pass && !it.backend.backup
            })
        };
        let old = before.pools.by_key();
        let change = |pool: &Pool| {
            let (old, new) =
                (old.get(&pool.key).map(|old| recipe(old, before.config())), recipe(pool, after.config()));
            (old.as_ref() != Some(&new)).then(|| (pool.service.name.clone(), old, new))
        };
        Self(after.pools.iter().filter_map(change).collect())
    }

    /// The slots that get another owner, by service. It builds both tables of each.
    pub fn count(self) -> Result<BTreeMap<ServiceName, usize>> {
        let mut moved = BTreeMap::new();
        for (service, old, new) in self.0 {
            let old = old.map_or_else(|| Ok(Table::default()), |old| old.build())?;
            moved.insert(service, old.slots_moved(&new.build()?));
        }
        moved.retain(|_, slots| *slots > 0);
        Ok(moved)
    }
}
