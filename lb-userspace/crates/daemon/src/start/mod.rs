//! Starts the daemon, or takes over from the last one. All that can be checked is, before anything is changed.
//! It may use every other module.

mod first;
mod found;
mod replacement;
mod resume;
mod signals;
mod sources;
mod splitter;
mod state_dir;

use std::sync::Arc;

use anyhow::{Context, Result};
use lb_dataplane::{DataPath, HeadStart, Links, Maps, Pins, Role, Writer};
use lb_host::net::Topology;
use lb_model::api::{Event, EventKind};
use lb_model::config::{Config, XdpMode};
use lb_model::desired::Desired;
use lb_model::discovery;
use lb_model::fleet::Shared;
use lb_model::histories::Histories;
use lb_model::plan::Pools;
use lb_model::preview;
use lb_model::problem::Problem;
use lb_model::state::State;
use lb_sources::etcd::Presence;
use lb_sources::store::Store;
use tokio::sync::{oneshot, watch};

use self::first::{First, first};
use self::sources::Sources;
use crate::api::{self, ControlSocket};
use crate::caller::Caller;
use crate::clock::now;
use crate::dns::Lookups;
use crate::fleet::{Follower, reporter};
use crate::handle::Handle;
use crate::inbox::{Exit, Inbox};
use crate::kubernetes::{Contact, Controller};
use crate::options::Options;
use crate::owner::{Job, Owner};
use crate::privileges::{Capability, require};
use crate::reconcile::{Kernel, Observer, Peering, Reconciler, Routes, admission};
use crate::source::Blank;
use crate::storage::{Node, Storage};
use crate::supervisor::Supervisor;
use crate::view::{Following, View};
use crate::{detach, history, metrics};

pub fn run(options: Options) -> Result<()> {
    // A bad config is reported even to a user who could not have run it.
    if options.source.load(Blank::Accept)?.kubernetes.is_none() && options.cluster.is_some() {
        return Err(lb_model::kubernetes::no_pool().into());
    }
    require("run", Capability::FOR_XDP)?;
    ControlSocket::admit(&options.places.socket)?;
    // Checks take a descriptor each.
    lb_host::descriptors::raise_limit().ok();

    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(1)
        .max_blocking_threads(4)
        .enable_all()
        .build();
    let runtime = runtime.context("cannot start threads")?;
    let context = runtime.enter();
    let (views, viewer) = watch::channel(None);
    let (owner, follower) = (Caller::new(Inbox::new(), viewer), options.follower.clone());
    let handle = Handle { owner, follower, cluster: Contact::default() };
    let controller =
        options.cluster.clone().map(|it| Controller::start(it, handle.owner.clone(), handle.cluster.clone()));
    let controller = controller.transpose()?;
    let read = |follower: &Arc<Follower>| runtime.block_on(follower.etcd.pools()).map(|(shared, _)| shared);
    let shared = options.follower.as_ref().map(read);
    signals::watch(&handle)?;
    if let Some(address) = options.metrics {
        tokio::spawn(metrics::serve(metrics::listen(address)?, handle.clone()));
    }
    let (mut owner, socket, former_id) =
        start(options, shared, controller.as_ref(), handle.owner.inbox(), views)?;
    tokio::spawn(api::serve(socket.listener()?, handle.clone()));
    let (leave, left) = oneshot::channel();
    let reporter = handle.follower.clone().map(|follower| {
        let id = follower.id.get_or_init(|| owner.kernel_mut().data_path.maps.id()).clone();
        let presence = Presence::new(id, former_id);
        let reporter =
            tokio::spawn(reporter::run(handle.owner.clone(), Arc::clone(&follower), presence, left));
        tokio::spawn(async move { follower.run(&handle.owner).await });
        reporter
    });

    let exit = owner.serve();
    drop(socket);
    if exit == Ok(Exit::KeepForwarding) {
        log_end("stopped; the data path keeps forwarding");
    } else {
        let Kernel { pins, links, .. } = owner.kernel_mut();
        detach::remove_all(pins, links)?;
        controller.into_iter().for_each(Controller::resign);
        leave.send(()).ok();
        reporter.map(|reporter| runtime.block_on(reporter));
        log_end("detached and stopped");
    }
    drop(context);
    runtime.shutdown_background();
    Ok(exit.map(drop)?)
}

/// Also returns the id under which the fleet knew this node's last data path, if that is gone.
fn start(
    options: Options,
    shared: Option<Result<Shared, Problem>>,
    controller: Option<&Controller>,
    inbox: &Inbox<Job>,
    views: watch::Sender<Option<Arc<View>>>,
) -> Result<(Owner, ControlSocket, Option<String>)> {
    let pins = Pins::existing(&options.places.pin_dir)?;
    pins.as_ref().map(|pins| pins.hold(Role::Balancer)).transpose()?;
    let node: Node = Store::read(&options.places.state_dir)?.unwrap_or_default();
    let maps = pins.as_ref().map(Maps::open).transpose()?.flatten();
    let mut adopted = Pools::adopt(maps.as_ref().map(Maps::adopted).unwrap_or_default());
    // An `enable --wait` may have begun under the last daemon, and must not pass on the health that the maps hold.
    adopted.change(|_| true).for_each(|pool| pool.recheck_all(now().instant));
    let First { desired, conflict, stored, mut warnings, last_sources } =
        first(&options, shared, controller, pins.as_ref(), &adopted)?;
    let mut lookups = Lookups::default();
    let desired = found::with_answers(desired, &adopted, &mut lookups);
    let sources = Sources::of(&options);
    let Options { source, places, xdp_mode, sharing, socket_group, logs_drops, programs, .. } = options;
    let config = Arc::clone(&desired.config);
    let head_start = HeadStart::begin(Arc::clone(&config));

    let supervisor = Supervisor::start().context("cannot start threads")?;
    let mut observer = Observer::start(inbox, programs)?;
    observer.read_topology(&config)?;
    let topology = observer.topology.clone();
    let mut links =
        pins.as_ref().map_or_else(|| Ok(Links::default()), |pins| Links::adopt(pins, &topology.links))?;
    links.share(sharing, pins.as_ref(), &topology.attached_links().collect::<Vec<_>>())?;
    let state = admitted(desired, &adopted, &mut observer, (&links, xdp_mode))?;
    let config = Arc::clone(&state.desired.config);

    let is_fresh = maps.is_none();
    let before =
        Topology { attached: links.attachments().map(|it| it.ifindex).collect(), ..topology.clone() };
    let routes = Routes::adopt(&[&*before.attached, &topology.attached].concat())?;
    let socket = ControlSocket::bind(&places.socket, socket_group)?;
    let mut storage = Storage::new(Store::open(&places.state_dir)?);
    history::start(&places.state_dir).context("cannot start threads")?;
    let pins = pins.map_or_else(|| Pins::create(&places.pin_dir), Ok)?;
    let wanted: Vec<_> = topology.attached_links().collect();
    let built = inbox.clone();
    let on_built = move || built.post(|events| events.table_built = true);
    let started =
        DataPath::start(&pins, maps, &mut links, (&wanted, xdp_mode), &config).and_then(|mut it| {
            start_readers(&mut it, logs_drops)?;
            Ok((Writer::new(Arc::clone(&it.maps), Arc::clone(&it.clock), on_built)?, it))
        });
    let undo = |pins: &Pins, links: &mut Links| is_fresh.then(|| detach::remove_all(pins, links));
    let (mut writer, data_path) = started.inspect_err(|_| drop(undo(&pins, &mut links)))?;
    writer.use_head_start(head_start);

    let maps = Arc::clone(&data_path.maps);
    let kernel = Kernel { pins, links, xdp_mode, data_path, writer };
    let served = before.served_links().map(|link| link.index).collect();
    let mut reconciler =
        Reconciler::new(state, kernel, observer, Peering::new(inbox), routes, served, is_fresh);
    reconciler.set_drained(node.drained);
    log_start(&reconciler, is_fresh);
    let nat_sources = maps.nat_sources();
    if let Err(error) = reconciler.reconcile(is_fresh) {
        let Kernel { pins, links, .. } = reconciler.kernel_mut();
        undo(pins, links);
        return Err(error);
    }
    let (State { desired, pools }, pins) = (reconciler.state(), &reconciler.kernel().pins);
    let remaining = if config.translates() { maps.nat_sources() } else { nat_sources.clone() };
    warnings.extend(preview::start_losses((&adopted, &nat_sources), (pools, &remaining)));
    let histories: Histories = Store::read(&places.state_dir).ok().flatten().unwrap_or_default();
    if !is_fresh {
        warnings.extend(histories.lost_under(&config).map(preview::lost_history));
    }
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    storage.save_histories(&histories, &config);
    sources.save(storage.store(), last_sources.as_ref());
    state_dir::link(pins, &places.state_dir);
    let mut former_id = None;
    if desired.shared.is_some() {
        former_id = storage.save_member_id(&places.state_dir, &maps.id());
    } else {
        storage.retire_copy(pins);
    }
    if desired.shared.is_some() || *desired.overrides != stored {
        storage.save_or_retry(pins, desired);
    }
    storage.save_found_or_retry(desired.found());
    let following = Following { conflict, ..Following::default() };
    Ok((
        Owner::new((source, lookups), storage, reconciler, supervisor, inbox.clone(), views, following),
        socket,
        former_id,
    ))
}

/// Refuses what this host cannot serve. Of a cluster, it leaves out only those Services.
fn admitted(
    mut desired: Desired,
    adopted: &Pools,
    observer: &mut Observer,
    (links, xdp_mode): (&Links, XdpMode),
) -> Result<State> {
    let (topology, cluster) = (observer.topology.clone(), desired.found().cluster.clone());
    let admit_interfaces = |config: &Config| admission::admit_interfaces(config, &topology, links, xdp_mode);
    if let Some(cluster) = &cluster {
        let admit = |config: &Config| {
            admit_interfaces(config).and_then(|()| Ok(admission::admit_addresses(config, &topology)?))
        };
        desired = discovery::with_cluster(&desired, (Arc::clone(cluster), true), &Config::default(), admit)?;
    }
    let state = State::new(desired, adopted, now())?;
    admit_interfaces(state.config())?;
    // Neighbours answer while the maps are made and the programs are verified.
    observer.follow(&state.pools, state.config(), true)?;
    if state.desired.shared.is_none() {
        admission::admit_backends(observer, adopted, &state.pools)?;
    }
    if cluster.is_none() {
        admission::admit_addresses(state.config(), &topology)?;
    }
    admission::admit_sync(&Config::default(), state.config())?;
    Ok(state)
}

/// Starts the tasks that read from the loaded programs. They last as long as the runtime.
fn start_readers(data_path: &mut DataPath, logs_drops: bool) -> Result<()> {
    tokio::spawn(splitter::start(data_path)?);
    if logs_drops {
        tokio::spawn(data_path.log_drops()?);
    }
    Ok(())
}

fn log_end(text: &str) {
    history::record(Event::new(EventKind::Daemon, text));
    history::flush();
    tracing::info!("{text}");
}

fn log_start(reconciler: &Reconciler, is_fresh: bool) {
    let how = if is_fresh { "with a new data path" } else { "and took over the running data path" };
    history::record(Event::new(
        EventKind::Daemon,
        format!("version {} started, {how}", env!("CARGO_PKG_VERSION")),
    ));
    let (kernel, desired) = (reconciler.kernel(), &reconciler.state().desired);
    for attachment in kernel.links.attachments() {
        let interface =
            reconciler.topology().link(attachment.ifindex).map(|link| tracing::field::display(&link.name));
        let (mode, program) = (
            if attachment.is_native { XdpMode::Native } else { XdpMode::Generic },
            kernel.data_path.program.id(),
        );
        tracing::info!(interface, %mode, program, "{}", if is_fresh { "attached" } else { "took over the running data path" });
    }
    kernel.pins.warn_if_short_lived();
    if let Some(path) = reconciler.programs().and_then(|it| it.folder().writable_by_others(&desired.config)) {
        tracing::warn!(path = %path.display(), "others than root can change what --allow-exec lets run");
    }
    if reconciler.is_drained() {
        tracing::warn!("this node is drained; `lb node enable` puts it back");
    }
    for warning in desired.config.warnings() {
        tracing::warn!("{warning}");
    }
    for (service, flaw) in &desired.base.flaws {
        tracing::warn!(%service, "{}", flaw.message);
    }
    for change in desired.overrides.describe(&desired.config) {
        tracing::info!("a change made by command is in force: {change}");
    }
}
