//! The lab's layout.
//!
//! ```text
//! client ── router ──┬── balancers 10.0.0.1, …
//!                    └── backends  10.0.1.1, …
//! ```

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream};
use std::time::Duration;

use anyhow::Result;
use ipnet::IpNet;

use super::{Host, wait_for};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    V4,
    V6,
}

impl Family {
    pub const BOTH: [Self; 2] = [Self::V4, Self::V6];
}

/// A host's address in each family.
#[derive(Clone, Copy, Debug)]
pub struct Addresses(pub Ipv4Addr, pub Ipv6Addr);

const fn addresses(v4: [u8; 4], subnet: u16, high: u16, low: u16) -> Addresses {
    Addresses(Ipv4Addr::from_octets(v4), Ipv6Addr::new(0x2001, 0xdb8, subnet, 0, 0, 0, high, low))
}

pub const VIP: Addresses = addresses([203, 0, 113, 10], 0xf, 0, 0x10);
pub const CLIENT: Addresses = addresses([198, 51, 100, 2], 0xc, 0, 2);
const CLIENT_GATEWAY: Addresses = addresses([198, 51, 100, 1], 0xc, 0, 1);
/// On the link of the balancers and the backends.
pub const ROUTER: Addresses = addresses([10, 0, 0, 254], 1, 0, 0xfe);
const ANYWHERE: Addresses = Addresses(Ipv4Addr::UNSPECIFIED, Ipv6Addr::UNSPECIFIED);

impl Addresses {
    pub fn balancer(index: usize) -> Self {
        addresses([10, 0, 0, index as u8 + 1], 1, 0, index as u16 + 1)
    }

    pub fn backend(index: usize) -> Self {
        addresses([10, 0, 1, index as u8 + 1], 1, 1, index as u16 + 1)
    }

    pub fn of(self, family: Family) -> IpAddr {
        if family == Family::V4 { self.0.into() } else { self.1.into() }
    }

    pub fn at(self, family: Family, port: u16) -> SocketAddr {
        SocketAddr::new(self.of(family), port)
    }

    /// With a prefix of `v4_len` bits in IPv4, and of 64 in IPv6.
    pub fn nets(self, v4_len: u8) -> [IpNet; 2] {
        [IpNet::new_assert(self.0.into(), v4_len), IpNet::new_assert(self.1.into(), 64)]
    }
}

pub struct Site {
    pub client: Host,
    pub router: Host,
    pub balancers: Vec<Host>,
    /// They hold the VIPs, as mode `l2` needs.
    pub backends: Vec<Host>,
}

impl Host {
    /// Gives `eth0` its addresses and default routes.
    pub fn settle(&self, own: Addresses, v4_len: u8, gateway: Addresses) -> Result<()> {
        own.nets(v4_len).into_iter().try_for_each(|net| self.add_address("eth0", net))?;
        Family::BOTH
            .into_iter()
            .try_for_each(|it| self.set_route(IpNet::new(ANYWHERE.of(it), 0)?, &[gateway.of(it)]))
    }

    /// Holds a VIP as a backend does: without answering ARP for it or asking from it.
    pub fn hold(&self, vip: IpAddr) -> Result<()> {
        self.sysctl("ipv4/conf/all/arp_ignore", "1")?;
        self.sysctl("ipv4/conf/all/arp_announce", "2")?;
        self.add_address("lo", vip)
    }

    /// Returns once a host that does not listen on the discard port says so.
    pub fn wait_for_path(&self, to: Addresses) -> Result<()> {
        let answers = |family| {
            let attempt = TcpStream::connect_timeout(&to.at(family, 9), Duration::from_millis(100));
            attempt.is_err_and(|error| error.kind() == std::io::ErrorKind::ConnectionRefused)
        };
        let all_answer = || Ok(Family::BOTH.into_iter().all(answers).then_some(()));
        self.enter(|| wait_for("the lab's links", Duration::from_secs(30), all_answer))
    }
}

impl Site {
    /// The router sends the VIPs' networks to the first balancer.
    pub fn new(balancers: usize, backends: usize) -> Result<Self> {
        lb_host::descriptors::raise_limit()?;
        let mut site =
            Self { client: Host::new()?, router: Host::new()?, balancers: Vec::new(), backends: Vec::new() };
        site.router.set_forwarding(true)?;
        // By addresses and ports, as a router does. The kernel's own policy for that takes a hash from the sender.
        for family in ["ipv4", "ipv6"].into_iter().filter(|_| balancers > 1) {
            site.router.sysctl(&format!("{family}/fib_multipath_hash_fields"), "0x37")?;
            site.router.sysctl(&format!("{family}/fib_multipath_hash_policy"), "3")?;
        }
        site.router.add_bridge("lan")?;
        site.client.connect("eth0", &site.router, "outside")?;
        for (name, nets) in [("lan", ROUTER.nets(16)), ("outside", CLIENT_GATEWAY.nets(24))] {
            nets.into_iter().try_for_each(|net| site.router.add_address(name, net))?;
        }
        site.client.settle(CLIENT, 24, CLIENT_GATEWAY)?;
        for index in 0..balancers {
            site.balancers.push(site.add_host(&format!("balancer{index}"), Addresses::balancer(index))?);
        }
        for index in 0..backends {
            let backend = site.add_host(&format!("backend{index}"), Addresses::backend(index))?;
            Family::BOTH.into_iter().try_for_each(|family| backend.hold(VIP.of(family)))?;
            site.backends.push(backend);
        }
        site.route_vips(&[0])?;
        let mut all = (0..balancers).map(Addresses::balancer).chain((0..backends).map(Addresses::backend));
        all.try_for_each(|host| site.client.wait_for_path(host))?;
        Ok(site)
    }

    /// A host on the balancers' link. `port` names the router's end of its cable.
    pub fn add_host(&self, port: &str, own: Addresses) -> Result<Host> {
        let host = Host::new()?;
        self.plug(&host, port, own)?;
        Ok(host)
    }

    pub fn plug(&self, host: &Host, port: &str, own: Addresses) -> Result<()> {
        host.connect("eth0", &self.router, port)?;
        self.router.join_bridge(port, "lan")?;
        host.settle(own, 16, ROUTER)
    }

    /// Has the router spread the VIPs' networks over these balancers.
    pub fn route_vips(&self, balancers: &[usize]) -> Result<()> {
        Family::BOTH.into_iter().zip(VIP.nets(24)).try_for_each(|(family, net)| {
            let gateways: Vec<_> =
                balancers.iter().map(|&index| Addresses::balancer(index).of(family)).collect();
            self.router.set_route(net.trunc(), &gateways)
        })
    }
}
