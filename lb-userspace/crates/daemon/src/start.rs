//! Starts the daemon, or takes over from the last one. All that can be checked is, before anything is changed.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result};
use lb_dataplane::{DataPath, Links, Maps, Pins, Role, Writer};
use lb_host::net::Topology;
use lb_model::config::XdpMode;
use lb_model::fleet::Shared;
use lb_model::plan::Roster;
use lb_model::problem::Problem;
use lb_sources::store::Store;
use nix::unistd::Gid;
use tokio::sync::{oneshot, watch};

use super::desired::{Blank, Source};
use super::first::{First, first};
use super::histories::Histories;
use super::inbox::{Exit, Inbox};
use super::observer::Observer;
use super::owner::{Owner, Progress};
use super::privileges::{Capability, require};
use super::routes::Routes;
use super::{Follower, Handle, admission, api, detach, preview, program, reporter, signals};
use crate::api::ControlSocket;
use crate::metrics;
use crate::supervisor::Supervisor;

/// What tells one instance from another on a machine.
#[derive(Clone, Debug)]
pub struct Places {
    pub socket: PathBuf,
    pub state_dir: PathBuf,
    pub pin_dir: PathBuf,
}

pub struct Options {
    pub source: Source,
    pub places: Places,
    pub xdp_mode: XdpMode,
    pub socket_group: Option<Gid>,
    pub reset: bool,
    pub replace_services: bool,
    pub logs_drops: bool,
    pub metrics: Option<SocketAddr>,
    pub follower: Option<Arc<Follower>>,
}

pub fn run(options: Options) -> Result<()> {
    // A bad config is reported even to a user who could not have run it.
    options.source.load(Blank::Accept)?;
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
    let handle = Handle { inbox: Inbox::default(), views: viewer, follower: options.follower.clone() };
    let read = |follower: &Arc<Follower>| runtime.block_on(follower.etcd.pools()).map(|(shared, _)| shared);
    let shared = options.follower.as_ref().map(read);
    signals::watch(&handle)?;
    if let Some(address) = options.metrics {
        tokio::spawn(metrics::serve(metrics::listen(address)?, handle.clone()));
    }
    let (mut owner, socket) = start(options, shared, &handle.inbox, views)?;
    tokio::spawn(api::serve(socket.listener()?, handle.clone()));
    let (leave, left) = oneshot::channel();
    let reporter = handle.follower.clone().map(|follower| {
        let id = follower.id.get_or_init(|| owner.data_path.maps.id()).clone();
        let reporter = tokio::spawn(reporter::run(handle.clone(), Arc::clone(&follower), id, left));
        tokio::spawn(async move { follower.run(&handle).await });
        reporter
    });

    let exit = owner.serve();
    owner.supervisor.stopping();
    drop(socket);
    if exit.as_ref().is_ok_and(|&exit| exit == Exit::KeepForwarding) {
        owner.end_trace();
        owner.promise_to_read(false);
        tracing::info!("stopped; the data path keeps forwarding");
    } else {
        detach::remove_all(&owner.pins, &mut owner.links)?;
        leave.send(()).ok();
        reporter.map(|reporter| runtime.block_on(reporter));
        tracing::info!("detached and stopped");
    }
    drop(context);
    runtime.shutdown_background();
    Ok(exit.map(drop)?)
}

fn start(
    options: Options,
    shared: Option<Result<Shared, Problem>>,
    inbox: &Inbox,
    views: watch::Sender<Option<Arc<super::view::View>>>,
) -> Result<(Owner, ControlSocket)> {
    let pins = Pins::existing(&options.places.pin_dir)?;
    pins.as_ref().map(|pins| pins.hold(Role::Balancer)).transpose()?;
    let node = Store::read(&options.places.state_dir)?.unwrap_or_default();
    let maps = pins.as_ref().map(Maps::open).transpose()?.flatten();
    let adopted = Roster::adopt(maps.as_ref().map(Maps::adopted).unwrap_or_default());
    let First { desired, conflict, stored, mut warnings } = first(&options, shared, pins.as_ref(), &adopted)?;
    let Options { source, places, xdp_mode, socket_group, logs_drops, .. } = options;
    let config = Arc::clone(&desired.config);

    let supervisor = Supervisor::start().context("cannot start threads")?;
    let mut observer = Observer::start(inbox)?;
    observer.read_topology(&config)?;
    let topology = observer.topology.clone();
    let mut links =
        pins.as_ref().map_or_else(|| Ok(Links::default()), |pins| Links::adopt(pins, &topology.links))?;
    let roster = desired.roster(&adopted)?;
    admission::admit_interfaces(&config, &topology, &links, xdp_mode)?;
    if desired.shared.is_none() {
        admission::admit_backends(&mut observer.netlink, &topology, &adopted, &roster)?;
    }
    admission::admit_addresses(&config, &topology)?;

    let is_fresh = maps.is_none();
    let before =
        Topology { attached: links.attachments().map(|it| it.ifindex).collect(), ..topology.clone() };
    let routes = Routes::adopt(&[&*before.attached, &topology.attached].concat())?;
    let socket = ControlSocket::bind(&places.socket, socket_group)?;
    let store = Store::open(&places.state_dir)?;
    let pins = pins.map_or_else(|| Pins::create(&places.pin_dir), Ok)?;
    let wanted: Vec<_> = topology.attached_links().collect();
    let built = inbox.clone();
    let on_built = move || built.post(|events| events.table_built = true);
    let started =
        DataPath::start(&pins, maps, &mut links, (&wanted, xdp_mode), &config).and_then(|mut it| {
            program::start_readers(&mut it, logs_drops)?;
            Ok((Writer::new(Arc::clone(&it.maps), Arc::clone(&it.clock), on_built)?, it))
        });
    let undo = |pins: &Pins, links: &mut Links| is_fresh.then(|| detach::remove_all(pins, links));
    let (writer, data_path) = started.inspect_err(|_| drop(undo(&pins, &mut links)))?;

    let mut progress = Progress::new(before.served_links().map(|link| link.index).collect(), is_fresh);
    progress.conflict = conflict;
    let inbox = inbox.clone();
    let mut owner = Owner {
        source,
        xdp_mode,
        desired,
        store,
        roster,
        node,
        routes,
        trace: None,
        observer,
        pins,
        links,
        data_path,
        writer,
        inbox,
        supervisor,
        views,
        progress,
    };
    log_start(&owner, is_fresh);
    let nat_sources = owner.data_path.maps.nat_sources();
    let first = owner.observer.follow(&owner.roster, &config, true).and_then(|()| owner.reconcile(is_fresh));
    first.inspect_err(|_| drop(undo(&owner.pins, &mut owner.links)))?;
    let remaining =
        if config.translates() { owner.data_path.maps.nat_sources() } else { nat_sources.clone() };
    warnings.extend(preview::start_losses((&adopted, &nat_sources), (&owner.roster, &remaining)));
    let histories: Histories = Store::read(&places.state_dir).ok().flatten().unwrap_or_default();
    if !is_fresh {
        warnings.extend(histories.lost_under(&config).map(preview::lost_history));
    }
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    owner.save_histories(&histories, &config);
    if owner.desired.shared.is_none() {
        owner.retire_copy();
    }
    if owner.desired.shared.is_some() || *owner.desired.overrides != stored {
        owner.save_or_retry(&owner.desired.clone());
        if owner.progress.unsaved.is_some() && owner.progress.is_ready {
            owner.publish();
        }
    }
    Ok((owner, socket))
}

fn log_start(owner: &Owner, is_fresh: bool) {
    for attachment in owner.links.attachments() {
        let interface =
            owner.observer.topology.link(attachment.ifindex).map(|link| tracing::field::display(&link.name));
        let (mode, program) = (
            if attachment.is_native { XdpMode::Native } else { XdpMode::Generic },
            owner.data_path.program.id(),
        );
        tracing::info!(interface, %mode, program, "{}", if is_fresh { "attached" } else { "took over the running data path" });
    }
    owner.pins.warn_if_short_lived();
    if owner.node.drained {
        tracing::warn!("this node is drained; `lb node enable` puts it back");
    }
    for warning in owner.desired.config.warnings() {
        tracing::warn!("{warning}");
    }
    for change in owner.desired.overrides.describe(&owner.desired.config) {
        tracing::info!("a change made by command is in force: {change}");
    }
}
