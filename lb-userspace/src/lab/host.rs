//! One machine of the lab: a network namespace.

use std::ffi::OsStr;
use std::fs::File;
use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use ipnet::IpNet;
use lb_host::net::address::{Holder, HostAddress};
use lb_host::net::{Link, Netlink, route};
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::link::{
    InfoData, InfoKind, InfoVeth, LinkAttribute, LinkFlags, LinkInfo, LinkMessage,
};
use netlink_packet_route::route::{
    RouteAttribute, RouteHeader, RouteNextHop, RouteProtocol, RouteScope, RouteType,
};
use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::signal::Signal;
use parking_lot::Mutex;

use super::Offload;

#[derive(Clone)]
pub struct Host {
    namespace: Arc<File>,
    netlink: Arc<Mutex<Netlink>>,
}

fn on_thread<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    std::thread::scope(|scope| {
        scope.spawn(work).join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

fn link_message(attributes: Vec<LinkAttribute>) -> LinkMessage {
    let mut message = LinkMessage::default();
    message.attributes = attributes;
    message
}

impl Host {
    pub fn new() -> Result<Self> {
        let host = on_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET).context("cannot create a network namespace")?;
            Ok(Self {
                namespace: File::open("/proc/thread-self/ns/net")?.into(),
                netlink: Mutex::new(Netlink::open()?).into(),
            })
        })?;
        // A new namespace inherits some of the machine's settings.
        for scope in ["all", "default"] {
            for key in [
                "ipv6/conf/*/accept_dad",
                "ipv6/conf/*/disable_ipv6",
                "ipv4/conf/*/rp_filter",
                "ipv4/conf/*/send_redirects",
            ] {
                host.sysctl(&key.replace('*', scope), "0")?;
            }
        }
        host.set_forwarding(false)?;
        host.set_up("lo", true)?;
        Ok(host)
    }

    /// Sockets made in `work` stay in the namespace.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        on_thread(|| self.move_in().and_then(|()| work()))
    }

    /// Puts the calling thread in the namespace, for good.
    pub fn move_in(&self) -> Result<()> {
        setns(&*self.namespace, CloneFlags::CLONE_NEWNET).context("cannot enter a network namespace")
    }

    /// What `nsenter --net=` takes, while this process lives.
    pub fn path(&self) -> PathBuf {
        format!("/proc/{}/fd/{}", std::process::id(), self.namespace.as_raw_fd()).into()
    }

    /// The process is killed when the thread that starts it ends. Ctrl-C does not reach it.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let namespace = Arc::clone(&self.namespace);
        let mut command = Command::new(program);
        let prepare = move || {
            setns(&*namespace, CloneFlags::CLONE_NEWNET)?;
            Ok(nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?)
        };
        // SAFETY: it makes two system calls, and allocates nothing.
        unsafe { command.pre_exec(prepare) }.process_group(0);
        command
    }

    /// `key` is a path under `/proc/sys/net`.
    pub fn sysctl(&self, key: &str, value: &str) -> Result<()> {
        self.enter(|| {
            std::fs::write(format!("/proc/sys/net/{key}"), value).with_context(|| format!("cannot set {key}"))
        })
    }

    pub fn set_forwarding(&self, on: bool) -> Result<()> {
        ["ipv4/ip_forward", "ipv6/conf/all/forwarding"]
            .iter()
            .try_for_each(|key| self.sysctl(key, if on { "1" } else { "0" }))
    }

    pub fn link(&self, name: &str) -> Result<Link> {
        Link::all(&mut self.netlink.lock())?
            .into_iter()
            .find(|link| link.name == name)
            .ok_or_else(|| anyhow!("no link {name}"))
    }

    pub fn addresses(&self) -> Result<Vec<IpAddr>> {
        Ok(HostAddress::all(&mut self.netlink.lock())?.iter().map(HostAddress::ip).collect())
    }

    fn request(&self, what: &str, message: Message, flags: u16) -> Result<()> {
        self.netlink.lock().request(message, flags).map(drop).with_context(|| format!("cannot {what}"))
    }

    pub fn add_bridge(&self, name: &str) -> Result<()> {
        // A bridge with no address of its own changes it as ports join.
        let mac = [2].into_iter().chain(std::iter::repeat_with(|| fastrand::u8(..))).take(6).collect();
        let kind = LinkAttribute::LinkInfo(vec![LinkInfo::Kind(InfoKind::Bridge)]);
        let bridge =
            link_message(vec![LinkAttribute::IfName(name.into()), LinkAttribute::Address(mac), kind]);
        self.request("create a bridge", Message::NewLink(bridge), NLM_F_CREATE | NLM_F_EXCL)?;
        self.set_up(name, true)
    }

    /// A veth pair from `name` here to `peer_name` on `peer`. This end can take XDP.
    pub fn connect(&self, name: &str, peer: &Self, peer_name: &str) -> Result<()> {
        let far =
            vec![LinkAttribute::IfName(peer_name.into()), LinkAttribute::NetNsFd(peer.namespace.as_raw_fd())];
        let info = vec![
            LinkInfo::Kind(InfoKind::Veth),
            LinkInfo::Data(InfoData::Veth(InfoVeth::Peer(link_message(far)))),
        ];
        let pair = link_message(vec![LinkAttribute::IfName(name.into()), LinkAttribute::LinkInfo(info)]);
        self.request("create a veth pair", Message::NewLink(pair), NLM_F_CREATE | NLM_F_EXCL)?;
        // The peer drops what XDP sends unless it has GRO on, and XDP would forward its unfinished checksums.
        peer.set_offload(peer_name, Offload::Gro, true)?;
        peer.set_offload(peer_name, Offload::Checksums, false)?;
        self.set_up(name, true)?;
        peer.set_up(peer_name, true)
    }

    pub fn set_offload(&self, name: &str, offload: Offload, on: bool) -> Result<()> {
        self.enter(|| offload.set(name, on).with_context(|| format!("cannot change an offload of {name}")))
    }

    fn change(&self, name: &str, attribute: LinkAttribute) -> Result<()> {
        let change = link_message(vec![LinkAttribute::IfName(name.into()), attribute]);
        self.request(&format!("change {name}"), Message::SetLink(change), 0)
    }

    pub fn join_bridge(&self, name: &str, bridge: &str) -> Result<()> {
        self.change(name, LinkAttribute::Controller(self.link(bridge)?.index))
    }

    pub fn set_mtu(&self, name: &str, mtu: u32) -> Result<()> {
        self.change(name, LinkAttribute::Mtu(mtu))
    }

    pub fn set_mac(&self, name: &str, mac: [u8; 6]) -> Result<()> {
        self.change(name, LinkAttribute::Address(mac.into()))
    }

    pub fn set_up(&self, name: &str, up: bool) -> Result<()> {
        let mut change = link_message(vec![LinkAttribute::IfName(name.into())]);
        change.header.change_mask = LinkFlags::Up;
        change.header.flags.set(LinkFlags::Up, up);
        self.request(&format!("set {name} up or down"), Message::SetLink(change), 0)
    }

    fn address(&self, name: &str, net: IpNet) -> Result<HostAddress> {
        Ok(HostAddress { ifindex: self.link(name)?.index, net, holder: Holder::Host })
    }

    pub fn add_address(&self, name: &str, net: impl Into<IpNet>) -> Result<()> {
        let address = self.address(name, net.into())?;
        address.add(&mut self.netlink.lock()).with_context(|| format!("cannot add {} to {name}", address.net))
    }

    pub fn remove_address(&self, name: &str, net: impl Into<IpNet>) -> Result<()> {
        Ok(self.address(name, net.into())?.remove(&mut self.netlink.lock())?)
    }

    /// Takes every address of a network as its own.
    pub fn answer_for(&self, network: IpNet) -> Result<()> {
        let mut route = route::message(network);
        route.header.table = libc::RT_TABLE_LOCAL;
        route.header.kind = RouteType::Local;
        route.header.scope = RouteScope::Host;
        route.attributes.push(RouteAttribute::Oif(self.link("lo")?.index));
        self.request(&format!("take {network}"), Message::NewRoute(route), NLM_F_CREATE)
    }

    /// Adds or replaces a route. Several gateways share its flows.
    pub fn set_route(&self, destination: IpNet, gateways: &[IpAddr]) -> Result<()> {
        let mut route = route::message(destination);
        route.header.table = RouteHeader::RT_TABLE_MAIN;
        route.header.protocol = RouteProtocol::Static;
        route.header.kind = RouteType::Unicast;
        let hop = |&gateway: &IpAddr| {
            let mut hop = RouteNextHop::default();
            hop.attributes.push(RouteAttribute::Gateway(gateway.into()));
            hop
        };
        route.attributes.push(RouteAttribute::MultiPath(gateways.iter().map(hop).collect()));
        self.request(&format!("route {destination}"), Message::NewRoute(route), NLM_F_CREATE | NLM_F_REPLACE)
    }
}
