//! Gathers what the last daemon left, and works out the first desired state from it and the options.

use std::sync::Arc;

use lb_dataplane::Pins;
use lb_host::programs;
use lb_model::config::Config;
use lb_model::desired::Desired;
use lb_model::discovery::Found;
use lb_model::fleet::{Conflict, Shared};
use lb_model::overrides::Overrides;
use lb_model::plan::Pools;
use lb_model::preview;
use lb_model::problem::Problem;
use lb_sources::store::Store;

use super::replacement::{Loss, replacement};
use super::resume::{FirstPools, FleetCopy};
use super::sources::{ConfigSource, Sources};
use super::{found, state_dir};
use crate::kubernetes::Controller;
use crate::options::Options;
use crate::source::Blank;
use crate::storage;

pub struct First {
    pub desired: Desired,
    pub conflict: Option<Conflict>,
    /// What `state.json` holds.
    pub stored: Overrides,
    /// The changes made by command that this start puts out of force.
    pub warnings: Vec<String>,
    /// What `source.json` holds.
    pub last_sources: Option<Sources>,
}

/// `read` is what etcd gave, with `--etcd`. `adopted` is what a running data path serves.
pub fn first(
    options: &Options,
    read: Option<Result<Shared, Problem>>,
    controller: Option<&Controller>,
    pins: Option<&Pins>,
    adopted: &Pools,
) -> Result<First, Problem> {
    let folder = &options.places.state_dir;
    let stored: Overrides = Store::read(folder)?.unwrap_or_default();
    let last_sources: Option<Sources> = Store::read(folder)?;
    let (copy, damage) = match Store::read(folder) {
        Ok(copy) => (copy, None),
        Err(problem) => (None, Some(problem)),
    };
    let copy = FleetCopy::new(copy, pins.and_then(storage::unsaved_revision));
    let has_lost_copy = copy.pools().is_none() && last_sources.as_ref().is_some_and(|it| it.etcd);
    let was_in_fleet = copy.was_in_fleet() || damage.is_some() || has_lost_copy;
    let serves = !adopted.is_empty();
    let is_guarded = (serves || was_in_fleet || stored.has_file_services()) && !options.replace_services;
    if let Some(pins) = pins
        && !options.replace_services
    {
        state_dir::admit(pins, folder)?;
    }
    let own = options.source.load(if is_guarded { Blank::Refuse } else { Blank::Accept })?;
    let found = found::gather(options, controller, &own, adopted)?;
    let (desired, conflict) = if let Some(read) = read {
        if stored != Overrides::default() {
            tracing::warn!("this node's own changes made by command do not apply in a fleet");
        }
        of_fleet(options, read, (&own, &found), (&copy, damage), serves)?
    } else {
        let mut overrides = stored.clone();
        if options.replace_services && found.cluster.is_none() {
            overrides.stop_waiting(&own);
        }
        (with_programs(options, Desired::load(own, &found, overrides, options.reset)?)?, None)
    };
    let before = if desired.shared.is_some() { copy.pools().map(Shared::overrides) } else { Some(&stored) };
    let mut warnings = before.map(|before| preview::override_losses(before, &desired)).unwrap_or_default();
    if let Some(left) = copy.pools()
        && desired.shared.is_none()
    {
        let changes = left.overrides().describe(&desired.config);
        warnings
            .extend(changes.iter().map(|it| format!("the fleet's change does not apply to this node: {it}")));
    }
    let first = First { desired, conflict, stored, warnings, last_sources };
    if !options.replace_services {
        refuse_forgotten_source(options, &first, adopted, was_in_fleet)?;
    }
    Ok(first)
}

/// Refuses a config with a program that this daemon may not run.
fn with_programs(options: &Options, desired: Desired) -> Result<Desired, Problem> {
    programs::admit(options.programs.as_deref(), &Config::default(), &desired.config)?;
    Ok(desired)
}

fn of_fleet(
    options: &Options,
    read: Result<Shared, Problem>,
    (own, found): (&Config, &Found),
    (copy, damage): (&FleetCopy, Option<Problem>),
    serves: bool,
) -> Result<(Desired, Option<Conflict>), Problem> {
    let load = |shared: &Shared| {
        with_programs(options, Desired::load_shared(own, found, Arc::new(shared.clone()), options.reset)?)
    };
    let usable = read.as_ref().ok().filter(|it| !it.is_void() && it.file().is_ok());
    let is_replaced = options.replace_services && read.as_ref().is_ok_and(|it| it.file().is_ok());
    if let Some(damage) = damage {
        // Without the copy, nothing tells whether etcd's pools are older than those that the data path serves.
        if !is_replaced && (serves || usable.is_none()) {
            return Err(damage);
        }
        tracing::warn!(error = damage.with_cause(), "starting from etcd's pools, which may be older");
    }
    let choice = if is_replaced { FirstPools::Etcd } else { copy.choose(usable) };
    if let (FirstPools::Copy(conflict), Some(pools)) = (&choice, copy.pools()) {
        tracing::warn!(revision = pools.revision(), "cannot use etcd's pools; starting from the last copy");
        let trouble = match conflict.zip(usable) {
            Some((conflict, read)) => Some(conflict.problem(pools.revision(), read.revision())),
            None => read.err(),
        };
        options.follower.as_ref().inspect(|follower| follower.note(trouble));
        return Ok((load(pools)?, *conflict));
    }
    if let FirstPools::Neither(served) = choice {
        return Err(Problem::new("etcd's pools are older than the running data path's; it keeps forwarding")
            .because(format!("the last daemon served revision {served}, and could not store a copy"))
            .help("run `lb config recover` on another node, or add --replace-services to take etcd's"));
    }
    let shared = read?;
    if shared.is_void() && serves && !is_replaced {
        return Err(Problem::new("etcd has no services, and the running data path has; it keeps forwarding")
            .help("store them first, with `lb config push FILE --etcd URL`"));
    }
    let desired = load(&shared).or_else(|problem| {
        let desired = copy.pools().and_then(|copy| load(copy).ok()).ok_or_else(|| problem.clone())?;
        tracing::warn!(error = problem.error, "cannot apply etcd's pools; starting from the last copy");
        Ok::<_, Problem>(desired)
    })?;
    Ok((desired, None))
}

fn refuse_forgotten_source(
    options: &Options,
    First { desired, stored, last_sources, .. }: &First,
    adopted: &Pools,
    was_in_fleet: bool,
) -> Result<(), Problem> {
    let now = Sources::of(options);
    let keeps_overrides = !now.etcd && !was_in_fleet && !options.reset;
    let mut before: Vec<_> = adopted.iter().map(|it| (&it.service.name, &*it.service.vips)).collect();
    // With no data path, as after a reboot, only the state directory knows of services.
    if adopted.is_empty() && keeps_overrides {
        before.extend(stored.file_services());
    }
    if options.reset {
        before.retain(|(name, _)| !stored.adds(name));
    }
    // The cluster may have deleted its Services meanwhile.
    if let Some(settings) = &desired.config.kubernetes {
        before.retain(|(_, vips)| !vips.iter().all(|vip| settings.has_address(vip.address())));
    }
    // A service that a command removed is still in the file.
    let mut after = desired.config.services.clone();
    after.extend(
        desired.file.services.iter().filter(|it| desired.config.service(&it.name).is_none()).cloned(),
    );
    let dropped = Loss::of_services(&before, &after);

    let last = if let Some(recorded) = last_sources {
        Sources { etcd: was_in_fleet, ..recorded.clone() }
    } else {
        // An earlier release recorded nothing, and kept `fleet.json` when a node left its fleet. A fleet's node has no
        // services of its own, so one that has them, and all that it serves among them, has left.
        let has_left = !desired.file.services.is_empty() && !now.etcd && dropped.is_none();
        let had_file =
            !was_in_fleet && before.iter().any(|(name, _)| name.as_str() != "default" && !stored.adds(name));
        let config = if had_file { ConfigSource::File } else { ConfigSource::Flags };
        Sources { config, etcd: was_in_fleet && !has_left, kubernetes: false }
    };
    let count = |overrides: &Overrides| overrides.describe(&desired.config).len();
    let loss = if dropped.is_some() {
        dropped
    } else if keeps_overrides && count(&desired.overrides) < count(stored) {
        Some(Loss::Overrides)
    } else if !adopted.is_empty() || was_in_fleet || keeps_overrides && count(stored) > 0 {
        Some(Loss::Settings)
    } else {
        None
    };
    replacement(&last, &now, loss).map_or(Ok(()), |it| Err(it.problem()))
}
