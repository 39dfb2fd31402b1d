//! `lb agent`: makes a backend take a VIP's packets.
//! Of this crate, it uses only `privileges`.

mod changes;
mod relay;

use std::net::IpAddr;
use std::os::fd::{AsFd, OwnedFd};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use lb_dataplane::{Links, Pins, Role, Unwrapping, sys};
use lb_host::net::address::HostAddress;
use lb_host::net::{self, Link, Netlink, Topology};
use lb_model::config::{InterfaceName, XdpMode};
use lb_model::problem::Problem;
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::Notify;

use self::changes::{Changes, LOOPBACK};
use self::relay::Relay;
use crate::privileges::{Capability, require};

/// The pause after repairs, which keeps a busy routing table from keeping the agent busy too.
const REST: Duration = Duration::from_millis(200);

const LOOK: Duration = Duration::from_secs(2);

pub struct Options {
    pub interfaces: Vec<InterfaceName>,
    pub unwrapping: Unwrapping,
    pub xdp_mode: XdpMode,
    pub pin_dir: PathBuf,
}

struct Agent {
    options: Options,
    netlink: Netlink,
    pins: Pins,
    links: Links,
    /// None if there is nothing to unwrap.
    program: Option<OwnedFd>,
    /// The host's addresses when that was loaded.
    own: Vec<IpAddr>,
    relay: Relay,
}

pub fn run(options: Options) -> Result<()> {
    require("agent", Capability::FOR_XDP)?;
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().build().context("cannot start")?;
    runtime.block_on(async {
        let (mut interrupt, mut terminate) =
            (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
        let (mut restart, _hangup) = (signal(SignalKind::user_defined2())?, signal(SignalKind::hangup())?);
        let changed = Arc::new(Notify::new());
        let notifier = Arc::clone(&changed);
        tokio::spawn(net::watch_changes(move || notifier.notify_one())?);
        let mut agent = Agent::start(options)?;
        tracing::info!(
            vips = agent.options.unwrapping.vips.len(),
            unwrapping = agent.program.is_some(),
            "ready"
        );
        sd_notify::notify(&[NotifyState::Ready]).ok();
        let (looks, mut due) = tokio::sync::mpsc::channel(1);
        tokio::spawn(async move {
            loop {
                // Nothing tells of a changed setting, so those are looked at now and then.
                tokio::time::timeout(LOOK, changed.notified()).await.ok();
                looks.send(()).await.ok();
                tokio::time::sleep(REST).await;
            }
        });
        loop {
            let outcome = tokio::select! {
                _ = interrupt.recv() => break,
                _ = terminate.recv() => break,
                _ = restart.recv() => {
                    tracing::info!("stopped; the VIPs and the program stay");
                    return Ok(());
                }
                _ = due.recv() => agent.apply(),
                outcome = agent.relay.serve() => outcome,
            };
            if let Err(error) = outcome {
                tracing::error!(error = format!("{error:#}"), "cannot follow a change of the network");
            }
        }
        remove_all(&agent.pins, &mut agent.links)?;
        tracing::info!("undid all changes and stopped");
        Ok(())
    })
}

impl Agent {
    fn start(options: Options) -> Result<Self> {
        let mut netlink = Netlink::open()?;
        let topology = Topology::read(&mut netlink, &options.interfaces)?;
        let pins = Pins::existing(&options.pin_dir)?;
        let is_fresh = !pins.as_ref().map_or(Ok(false), |pins| pins.hold(Role::Agent))?;
        let links =
            pins.as_ref().map_or_else(|| Ok(Links::default()), |pins| Links::adopt(pins, &topology.links))?;
        let unwraps = !options.unwrapping.from.is_empty();
        for name in &options.interfaces {
            let link = topology.named(name)?;
            if unwraps {
                links.admit(link, options.xdp_mode)?;
            }
        }
        let is_exposed = |it: &&HostAddress| {
            it.ifindex != LOOPBACK && options.unwrapping.vips.iter().any(|vip| vip.contains(it.ip()))
        };
        if let Some((address, link)) = topology
            .addresses
            .iter()
            .find(is_exposed)
            .and_then(|it| Some((it.net, topology.link(it.ifindex)?)))
        {
            return Err(Problem::new(format!(
                "{} has the VIP {}, so this host answers ARP for it",
                link.name,
                address.addr()
            ))
            .help(format!("run `ip address delete {address} dev {}`; the agent keeps it on lo", link.name))
            .into());
        }
        let relay = Relay::start()?;
        let pins = pins.map_or_else(|| Pins::create(&options.pin_dir), Ok)?;
        let mut agent = Self { options, netlink, pins, links, program: None, own: Vec::new(), relay };
        agent.pins.warn_if_short_lived();
        match agent.apply() {
            Err(error) if is_fresh => remove_all(&agent.pins, &mut agent.links).and(Err(error)),
            outcome => outcome.map(|()| agent),
        }
    }

    /// Puts back the pins and the program, if something else has removed them. `apply` attaches it again.
    fn repair(&mut self) -> Result<()> {
        if let Some(pin) = self.pins.missing().first() {
            tracing::warn!("something else removed the pin {pin}; putting it back");
            self.pins.restore()?;
        }
        let Some(program) = &self.program else { return Ok(()) };
        if self.links.has_detached() {
            tracing::warn!(
                "the XDP program is no longer on an interface; putting it back if that is still there"
            );
            self.links.retain(&self.pins, |_| true)?;
        }
        if let Some(other) = self.links.other_programs(sys::program_id(program.as_fd())?).first() {
            tracing::warn!("something else replaced the XDP program with program {other}; putting it back");
            self.links.replace_program(program.as_fd())?;
        }
        Ok(())
    }

    fn apply(&mut self) -> Result<()> {
        self.repair()?;
        let topology = Topology::read(&mut self.netlink, &self.options.interfaces)?;
        let links: Vec<&Link> = topology.attached_links().collect();
        let mut changes = Changes::open(&self.pins)?;
        let own: Vec<_> = topology.addresses.iter().filter(|it| !it.is_vip()).map(HostAddress::ip).collect();
        if !self.options.unwrapping.from.is_empty() && (self.program.is_none() || own != self.own) {
            let (program, unwrapper) = self.options.unwrapping.load(&own)?;
            self.links.retain(&self.pins, |_| true)?;
            self.links.replace_program(program.as_fd())?;
            (self.program, self.own, self.relay.unwrapper) = (Some(program), own, Some(unwrapper));
        }
        let attached = match &self.program {
            Some(program) => self.links.attach(&self.pins, program.as_fd(), &links, self.options.xdp_mode)?,
            None => Vec::new(),
        };
        changes.make(&mut self.netlink, &topology, &self.options.unwrapping.vips)?;
        self.links
            .retain(&self.pins, |ifindex| self.program.is_some() && topology.attached.contains(&ifindex))?;
        self.pins.remember();
        let has_new_links = self.relay.topology.links != topology.links || !attached.is_empty();
        self.relay.topology = topology;
        if has_new_links {
            self.relay.review_interfaces();
        }
        self.relay.follow(true)
    }
}

/// Also for a dead agent.
pub fn remove_all(pins: &Pins, links: &mut Links) -> Result<()> {
    Changes::open(pins)?.undo(&mut Netlink::open()?, |_| true)?;
    links.retain(pins, |_| false)?;
    pins.clear()?;
    pins.tidy();
    Ok(())
}
