//! Tells the link where the held VIPs are, by gratuitous ARP and unsolicited neighbour advertisements.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use lb_model::hop::Mac;
use rustc_hash::FxHashMap;

use super::{Link, PacketSocket, Topology, discovery};

/// The seconds from each announcement to the next. Any may be lost, and a switch with a spanning tree drops them all for
/// up to 30 s after a link comes up.
const GAPS: [u64; 4] = [1, 1, 8, 25];

/// When any of this changes, the neighbours may have a wrong entry, or be other neighbours.
#[derive(Clone, Copy, PartialEq, Eq)]
struct LinkState {
    ifindex: u32,
    mac: Mac,
    /// Shows a flap that began and ended between two looks.
    carrier_changes: u32,
}

struct Announced {
    link: LinkState,
    sent: usize,
    /// None after the last.
    due: Option<Instant>,
}

#[derive(Default)]
pub struct Announcer {
    /// The VIPs that are on a running link.
    vips: BTreeMap<IpAddr, Announced>,
    /// The host's own addresses on the served links.
    own: BTreeSet<(u32, IpAddr)>,
}

impl Announcer {
    /// Starts over for each of the `vips` that is new, or whose link has changed. Returns those that have gone from a link
    /// that has not.
    pub fn follow(&mut self, topology: &Topology, vips: &BTreeSet<IpAddr>) -> Vec<IpAddr> {
        let state = |link: &Link| {
            let state =
                LinkState { ifindex: link.index, mac: link.mac?, carrier_changes: link.carrier_changes };
            Some((link.index, state))
        };
        let links: FxHashMap<_, _> =
            topology.served_links().filter(|it| it.is_running).filter_map(state).collect();
        let on_links = || topology.addresses.iter().filter_map(|it| Some((it, *links.get(&it.ifindex)?)));
        let own: BTreeSet<_> =
            on_links().filter(|(it, _)| !it.is_vip()).map(|(it, _)| (it.ifindex, it.ip())).collect();
        let renumbered: BTreeSet<_> =
            own.symmetric_difference(&self.own).map(|&(ifindex, _)| ifindex).collect();
        self.own = own;

        let mut before = std::mem::take(&mut self.vips);
        for (address, link) in on_links().filter(|(it, _)| vips.contains(&it.ip())) {
            let kept = before
                .remove(&address.ip())
                .filter(|it| it.link == link && !renumbered.contains(&link.ifindex));
            let fresh = || Announced { link, sent: 0, due: Some(Instant::now()) };
            self.vips.entry(address.ip()).or_insert_with(|| kept.unwrap_or_else(fresh));
        }
        before.retain(|vip, it| vips.contains(vip) && links.get(&it.link.ifindex) == Some(&it.link));
        before.into_keys().collect()
    }

    pub fn send_due(&mut self) -> io::Result<()> {
        let now = Instant::now();
        let mut due = self.vips.iter_mut().filter(|(_, it)| it.due.is_some_and(|due| due <= now)).peekable();
        if due.peek().is_none() {
            return Ok(());
        }
        let socket = PacketSocket::sender()?;
        for (&vip, announced) in due {
            // One that cannot be sent is like one that is lost.
            discovery::proclaim(&socket, announced.link.ifindex, announced.link.mac, vip).ok();
            announced.due = GAPS.get(announced.sent).map(|&gap| now + Duration::from_secs(gap));
            announced.sent += 1;
        }
        Ok(())
    }
}
