//! Gathers what the last daemon left, and works out the first desired state from it and the options.

use std::sync::Arc;

use lb_dataplane::Pins;
use lb_model::desired::Desired;
use lb_model::fleet::{Conflict, Shared};
use lb_model::overrides::Overrides;
use lb_model::plan::Pools;
use lb_model::preview;
use lb_model::problem::Problem;
use lb_sources::store::Store;

use super::resume::{self, FirstPools, FleetCopy, Origin};
use crate::options::Options;
use crate::source::{Blank, Source};
use crate::storage;

pub struct First {
    pub desired: Desired,
    pub conflict: Option<Conflict>,
    /// What `state.json` holds.
    pub stored: Overrides,
    /// The changes made by command that this start puts out of force.
    pub warnings: Vec<String>,
}

/// `read` is what etcd gave, with `--etcd`. `adopted` is what a running data path serves.
pub fn first(
    options: &Options,
    read: Option<Result<Shared, Problem>>,
    pins: Option<&Pins>,
    adopted: &Pools,
) -> Result<First, Problem> {
    let stored: Overrides = Store::read(&options.places.state_dir)?.unwrap_or_default();
    let (copy, damage) = match Store::read(&options.places.state_dir) {
        Ok(copy) => (copy, None),
        Err(problem) => (None, Some(problem)),
    };
    let copy = FleetCopy::new(copy, pins.and_then(storage::unsaved_revision));
    let was_in_fleet = copy.was_in_fleet() || damage.is_some();
    let serves = !adopted.is_empty();
    let (desired, conflict) = if let Some(read) = read {
        if stored != Overrides::default() {
            tracing::warn!("this node's own changes made by command do not apply in a fleet");
        }
        of_fleet(options, read, (&copy, damage), serves)?
    } else {
        let is_guarded = (serves || stored.lie_on_services()) && !options.replace_services;
        let blank = if is_guarded { Blank::Refuse } else { Blank::Accept };
        let mut overrides = stored.clone();
        if options.replace_services {
            overrides.stop_waiting(&options.source.load(blank)?);
        }
        (Desired::load(options.source.load(blank)?, overrides, options.reset)?, None)
    };
    let before = if desired.shared.is_some() { copy.pools().map(Shared::overrides) } else { Some(&stored) };
    let warnings = before.map(|before| preview::override_losses(before, &desired)).unwrap_or_default();
    let first = First { desired, conflict, stored, warnings };
    if !options.replace_services {
        keep_services(options, &first, adopted, (&copy, was_in_fleet))?;
    }
    Ok(first)
}

fn of_fleet(
    options: &Options,
    read: Result<Shared, Problem>,
    (copy, damage): (&FleetCopy, Option<Problem>),
    serves: bool,
) -> Result<(Desired, Option<Conflict>), Problem> {
    let load = |shared: &Shared| {
        Desired::load_shared(&options.source.load(Blank::Accept)?, Arc::new(shared.clone()), options.reset)
    };
    let usable = read.as_ref().ok().filter(|it| !it.is_void() && it.file().is_ok());
    let is_replaced = options.replace_services && read.as_ref().is_ok_and(|it| it.file().is_ok());
    if let Some(damage) = damage.filter(|_| usable.is_none() && !is_replaced) {
        return Err(damage);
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

/// Refuses a start that seems to have forgotten `--config` or `--etcd`.
fn keep_services(
    options: &Options,
    First { desired, stored, .. }: &First,
    adopted: &Pools,
    (copy, was_in_fleet): (&FleetCopy, bool),
) -> Result<(), Problem> {
    let origin = match options.source {
        _ if desired.shared.is_some() => Origin::Etcd,
        Source::File(..) => Origin::File,
        Source::Flags(_) => Origin::Flags,
    };
    let copied;
    // With no data path, as after a reboot, only the state directory knows of services.
    let mut before: Vec<_> = if !adopted.is_empty() {
        adopted.iter().map(|it| (&it.service.name, &*it.service.vips)).collect()
    } else if origin == Origin::Etcd {
        Vec::new()
    } else if was_in_fleet && desired.config.services.is_empty() {
        copied = copy.pools().and_then(|it| it.in_force().ok()).unwrap_or_default();
        copied.services.iter().map(|it| (&it.name, &*it.vips)).collect()
    } else if !was_in_fleet && !options.reset {
        stored.file_services().collect()
    } else {
        Vec::new()
    };
    if options.reset {
        before.retain(|(name, _)| !stored.adds(name));
    }
    // A service that a command removed is still in the file.
    let mut after = desired.config.services.clone();
    after.extend(
        desired.file.services.iter().filter(|it| desired.config.service(&it.name).is_none()).cloned(),
    );
    resume::replacement((&before, was_in_fleet), (&after, origin)).map_or(Ok(()), |it| Err(it.problem()))
}
