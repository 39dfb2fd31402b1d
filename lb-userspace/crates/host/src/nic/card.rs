//! The facts about an interface that decide how XDP fares on it.

use lb_common::path::VLAN_802_1AD;
use nix::unistd::{SysconfVar, sysconf};

use super::abilities::Abilities;
use super::finding::word;
use super::peer::Peer;
use crate::net::ethtool::{self, Channels, Features};
use crate::net::{Link, Netlink};

/// Of a page: XDP's headroom, the kernel's tailroom, and an Ethernet header with a tag and a checksum.
pub(super) const FRAME_OVERHEAD: u32 = 256 + 320 + 22;

#[derive(Debug, Default)]
#[expect(clippy::struct_excessive_bools, reason = "each is a fact of its own")]
pub struct Nic {
    pub link: Link,
    /// Empty if it does not say.
    pub driver: String,
    pub features: Features,
    pub channels: Channels,
    pub abilities: Option<Abilities>,
    /// Whether a program runs in its driver now.
    pub runs_natively: bool,
    /// Of 802.1Q, and of 802.1ad.
    pub has_vlans: bool,
    pub has_service_vlans: bool,
    /// Of mlx5: whether it packs received frames into shared pages.
    pub has_striding_queues: bool,
    /// The interface beneath a VLAN or a macvlan.
    pub lower: Option<String>,
    /// Of a veth: the other end, or why it is out of reach.
    pub peer: Option<Result<Peer, String>>,
    /// Of a bond.
    pub members: Vec<Nic>,
    pub cpus: u32,
    pub page_size: u32,
}

impl Nic {
    /// For a caller that has no list of the interfaces.
    pub fn of(link: &Link) -> Self {
        Self::read(link, &all_links())
    }

    /// As they are now, and without their peers, which are slow to find.
    pub fn drivers_of<'a>(links: impl IntoIterator<Item = &'a Link>) -> Vec<Self> {
        let all = all_links();
        let now = |link: &Link| all.iter().find(|it| it.index == link.index);
        links.into_iter().filter_map(now).map(|link| Self::read_driver(link, &all)).collect()
    }

    /// `all` are this namespace's interfaces.
    pub fn read(link: &Link, all: &[Link]) -> Self {
        let mut nic = Self::read_driver(link, all);
        nic.peer = link.peer.map(Peer::read);
        nic.members.iter_mut().for_each(|member| member.peer = member.link.peer.map(Peer::read));
        nic
    }

    fn read_driver(link: &Link, all: &[Link]) -> Self {
        let setting = |name| sysconf(name).ok().flatten().map(|it| it as u32);
        let vlans =
            || all.iter().filter_map(|it| it.lower).filter(|on| on.index == link.index && on.vlan != 0);
        let lower = link.lower.and_then(|lower| all.iter().find(|it| it.index == lower.index));
        let mut nic = Self {
            link: link.clone(),
            driver: ethtool::driver(&link.name).unwrap_or_default(),
            features: Features::of(&link.name).unwrap_or_default(),
            channels: Channels::of(&link.name).unwrap_or_default(),
            abilities: Abilities::of(link.index),
            runs_natively: link.xdp.is_some_and(|it| it.is_native),
            has_vlans: vlans().any(|it| it.vlan & VLAN_802_1AD == 0),
            has_service_vlans: vlans().any(|it| it.vlan & VLAN_802_1AD != 0),
            lower: lower.map(|it| it.name.clone()),
            has_striding_queues: false,
            peer: None,
            members: Vec::new(),
            cpus: aya::util::nr_cpus().map_or(1, |cpus| cpus as u32),
            page_size: setting(SysconfVar::PAGE_SIZE).unwrap_or(4096),
        };
        if nic.driver == "mlx5_core" {
            nic.has_striding_queues =
                ethtool::has_private_flag(&link.name, "rx_striding_rq").unwrap_or(false);
        }
        if nic.driver == "bonding" {
            // A bond hands its program and its VLANs down, where they do not show.
            let member = |it| Self {
                runs_natively: nic.runs_natively,
                has_vlans: nic.has_vlans,
                has_service_vlans: nic.has_service_vlans,
                ..Self::read_driver(it, all)
            };
            nic.members = all.iter().filter(|it| it.controller == Some(link.index)).map(member).collect();
        }
        nic
    }

    pub fn with_members(&self) -> impl Iterator<Item = &Self> {
        std::iter::once(self).chain(&self.members)
    }

    pub fn runs_generically(&self) -> bool {
        self.link.xdp.is_some_and(|it| !it.is_native)
    }

    /// Whether its largest frames fill more than one of XDP's buffers.
    pub fn has_jumbo_frames(&self) -> bool {
        self.link.mtu > self.page_size - FRAME_OVERHEAD
    }

    /// Its name in a command.
    pub fn word(&self) -> String {
        word(&self.link.name)
    }
}

pub(super) fn all_links() -> Vec<Link> {
    Netlink::open().and_then(|mut netlink| Link::all(&mut netlink)).unwrap_or_default()
}
