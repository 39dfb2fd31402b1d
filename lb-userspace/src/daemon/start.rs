//! Starts the daemon, or takes over from the last one. All that can be checked is, before anything is changed.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::unistd::Gid;
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;

use super::desired::{Desired, Source};
use super::inbox::{Exit, Inbox};
use super::observer::Observer;
use super::owner::{Owner, Progress};
use super::privileges::{Capability, require};
use super::{Handle, admission, detach, program};
use crate::api::{self, Command, ControlSocket, Reload};
use crate::config::XdpMode;
use crate::dataplane::{DataPath, Links, LoadOptions, Maps, Pins, Role, Writer};
use crate::net::Topology;
use crate::overrides::Store;
use crate::plan::Roster;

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
    pub load: LoadOptions,
}

pub fn run(options: Options) -> Result<()> {
    // A bad config is reported even to a user who could not have run it.
    options.source.load()?;
    require("run", Capability::FOR_XDP)?;
    ControlSocket::admit(&options.places.socket)?;
    // Checks take a descriptor each.
    getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, most)| setrlimit(Resource::RLIMIT_NOFILE, most, most))
        .ok();

    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(1)
        .max_blocking_threads(4)
        .enable_all()
        .build();
    let runtime = runtime.context("cannot start threads")?;
    let context = runtime.enter();
    let (views, viewer) = watch::channel(None);
    let handle = Handle { inbox: Inbox::default(), views: viewer };
    watch_signals(&handle)?;
    let (mut owner, socket) = start(options, &handle.inbox, views)?;
    tokio::spawn(api::serve(socket.listener()?, handle));

    let exit = owner.serve();
    sd_notify::notify(&[NotifyState::Stopping]).ok();
    drop(socket);
    owner.promise_to_read(false);
    if exit.as_ref().is_ok_and(|&exit| exit == Exit::KeepForwarding) {
        tracing::info!("stopped; the data path keeps forwarding");
    } else {
        detach::remove_all(&owner.pins, &mut owner.links)?;
        tracing::info!("detached and stopped");
    }
    drop(context);
    runtime.shutdown_background();
    Ok(exit.map(drop)?)
}

fn watch_signals(handle: &Handle) -> Result<()> {
    let exits = [
        (SignalKind::interrupt(), Exit::Detach),
        (SignalKind::terminate(), Exit::Detach),
        (SignalKind::user_defined2(), Exit::KeepForwarding),
    ];
    for (kind, exit) in exits {
        let (mut signal, inbox) = (signal(kind)?, handle.inbox.clone());
        tokio::spawn(async move {
            signal.recv().await;
            inbox.post(|events| events.exit = Some(exit));
        });
    }
    let (mut hangups, handle) = (signal(SignalKind::hangup())?, handle.clone());
    tokio::spawn(async move {
        while hangups.recv().await.is_some() {
            if let Err(problem) = handle.command(Command::Reload(Reload::default())).await {
                tracing::error!(
                    error = problem.error,
                    cause = problem.cause,
                    help = problem.help,
                    "reload refused; nothing changed"
                );
            }
        }
    });
    Ok(())
}

fn start(
    options: Options,
    inbox: &Inbox,
    views: watch::Sender<Option<Arc<super::view::View>>>,
) -> Result<(Owner, ControlSocket)> {
    let Options { source, places, xdp_mode, socket_group, reset, load } = options;
    let pins = Pins::existing(&places.pin_dir)?;
    pins.as_ref().map(|pins| pins.hold(Role::Balancer)).transpose()?;
    let stored = Store::read(&places.state_dir)?;
    let desired = Desired::load(&source, stored.clone(), reset)?;
    let config = Arc::clone(&desired.config);

    let mut observer = Observer::start(inbox)?;
    observer.read_topology(&config)?;
    let topology = observer.topology.clone();
    let mut links =
        pins.as_ref().map_or_else(|| Ok(Links::default()), |pins| Links::adopt(pins, &topology.links))?;
    let maps = pins.as_ref().map(Maps::open).transpose()?.flatten();
    let adopted = Roster::adopt(maps.as_ref().map(Maps::adopted).unwrap_or_default());
    let roster = adopted.under(&config, Instant::now())?;
    admission::admit_interfaces(&config, &topology, &links, xdp_mode)?;
    admission::admit_backends(&mut observer.netlink, &topology, &adopted, &roster)?;
    admission::admit_addresses(&config, &topology)?;

    let is_fresh = maps.is_none();
    let before =
        Topology { attached: links.attachments().map(|it| it.ifindex).collect(), ..topology.clone() };
    let socket = ControlSocket::bind(&places.socket, socket_group)?;
    let store = Store::open(&places.state_dir)?;
    let pins = pins.map_or_else(|| Pins::create(&places.pin_dir), Ok)?;
    let wanted: Vec<_> = topology.attached_links().collect();
    let started =
        DataPath::start(&pins, maps, &mut links, (&wanted, xdp_mode), &config, load).and_then(|mut it| {
            Ok((
                Writer::new(Arc::clone(&it.maps), Arc::clone(&it.clock))?,
                program::start_readers(&mut it)?,
                it,
            ))
        });
    let undo = |pins: &Pins, links: &mut Links| is_fresh.then(|| detach::remove_all(pins, links));
    let (writer, readers, data_path) = started.inspect_err(|_| drop(undo(&pins, &mut links)))?;

    let progress = Progress::new(before.served_links().map(|link| link.index).collect(), is_fresh);
    let inbox = inbox.clone();
    let mut owner = Owner {
        source,
        xdp_mode,
        desired,
        store,
        roster,
        observer,
        pins,
        links,
        data_path,
        readers,
        writer,
        inbox,
        views,
        progress,
    };
    log_start(&owner, is_fresh);
    let first = owner.observer.follow(&owner.roster, &config, true).and_then(|()| owner.reconcile(is_fresh));
    first.inspect_err(|_| drop(undo(&owner.pins, &mut owner.links)))?;
    // A full disk must not keep a balancer from starting.
    if *owner.desired.overrides != stored
        && let Err(problem) = owner.store.write(&owner.desired.overrides)
    {
        tracing::warn!(cause = problem.cause, "cannot update the state file");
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
    for warning in owner.desired.config.warnings() {
        tracing::warn!("{warning}");
    }
    for change in owner.desired.overrides.describe(&owner.desired.config) {
        tracing::info!("a change made by command is in force: {change}");
    }
}
