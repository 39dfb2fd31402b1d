//! Where flows in mode `fullnat` seem to come from.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::{IpAddrRange, IpNet, Ipv4AddrRange, Ipv6AddrRange};
use lb_common::nat::MAX_SOURCES;

use super::field::{Field, Parsed};
use super::{PortRange, parse_ip};
use crate::problem::{Problem, Quoted};

/// Leaves room for repeats, which are harmless but each cost their whole network.
const MAX_ITEMS: usize = 4 * MAX_SOURCES;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Nat {
    /// A family with none uses the balancer's own address.
    pub sources: BTreeSet<IpAddr>,
    pub ports: Option<PortRange>,
}

pub(super) fn sources(items: &[Field<String>]) -> Parsed<BTreeSet<IpAddr>> {
    let mut sources: BTreeSet<IpAddr> = BTreeSet::new();
    if let Some(item) = items.get(MAX_ITEMS) {
        let problem = Problem::new(format!("nat_sources has more than {MAX_ITEMS} entries"));
        return Err(item.fail(problem.help("list each address or network once")));
    }
    for item in items {
        sources.extend(addresses(item)?);
        if [true, false]
            .iter()
            .any(|&ipv4| sources.iter().filter(|it| it.is_ipv4() == ipv4).count() > MAX_SOURCES)
        {
            let problem =
                Problem::new(format!("nat_sources has more than {MAX_SOURCES} addresses of one family"));
            return Err(item.fail(problem.help("give fewer; each adds 64,000 flows to every backend")));
        }
    }
    Ok(sources)
}

/// An address, or every address of a network.
fn addresses(item: &Field<String>) -> Parsed<Vec<IpAddr>> {
    let text = item.value.trim();
    if !text.contains('/') {
        return parse_ip(text).map(|ip| vec![ip]).map_err(|problem| item.fail(problem));
    }
    let all: IpAddrRange = match text.parse() {
        Ok(IpNet::V4(network)) => Ipv4AddrRange::new(network.network(), network.broadcast()).into(),
        Ok(IpNet::V6(network)) => Ipv6AddrRange::new(network.network(), network.broadcast()).into(),
        Err(_) => {
            return Err(item.fail(
                Problem::new(format!("{} is not a network", Quoted(text)))
                    .help("write one such as 10.0.0.16/28"),
            ));
        }
    };
    all.take(MAX_SOURCES + 1)
        .map(|ip| parse_ip(&ip.to_string()).map_err(|problem| item.fail(problem)))
        .collect()
}
