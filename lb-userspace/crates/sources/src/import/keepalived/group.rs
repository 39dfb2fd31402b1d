//! Reads the addresses of a `virtual_server_group`.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{IpAddrRange, IpNet, Ipv4AddrRange, Ipv6AddrRange};
use lb_common::vip_map::MAX_VIPS;
use lb_model::problem::{Problem, Quoted};

use super::statement::Statement;
use crate::import::ipvs::{self, Endpoint};
use crate::import::notes::Notes;
use crate::import::source::Line;

pub fn too_many(line: &Line) -> Problem {
    line.fail(format!("there are more than {MAX_VIPS} VIPs"), "split the file between instances of lb")
}

pub fn read(block: &Statement, notes: &mut Notes) -> Result<Vec<Endpoint>, Problem> {
    let mut addresses = Vec::new();
    for entry in block.children() {
        if entry.keyword == "fwmark" {
            notes.left_out(&entry.line, ipvs::NO_FWMARK);
            continue;
        }
        if entry.keyword.parse().is_ok_and(|network: IpNet| network != network.trunc()) {
            entry.ignore("the address is not the first of its network", notes);
            continue;
        }
        let (port, range) = (entry.port(0, notes)?, range(entry)?);
        addresses.extend(range.take(MAX_VIPS + 1).map(|ip| Endpoint { ip, port, line: entry.line.clone() }));
        if addresses.len() > MAX_VIPS {
            return Err(too_many(&entry.line));
        }
    }
    Ok(addresses)
}

/// An address, a network, `FIRST-LAST`, or `FIRST-` and the last part of the last address.
fn range(entry: &Statement) -> Result<IpAddrRange, Problem> {
    let text = entry.keyword.as_str();
    let (first, last) = match (text.parse::<IpNet>(), text.split_once('-')) {
        (Ok(network), _) => (network.network(), Some(network.broadcast())),
        (_, None) => entry.ip(text).map(|ip| (ip, Some(ip)))?,
        (_, Some((first, last))) => {
            let first = entry.ip(first)?;
            let short = match first {
                IpAddr::V4(ip) => last
                    .parse()
                    .ok()
                    .map(|end: u8| Ipv4Addr::from_bits(ip.to_bits() & !0xff | u32::from(end)).into()),
                IpAddr::V6(ip) => u16::from_str_radix(last, 16)
                    .ok()
                    .map(|end| Ipv6Addr::from_bits(ip.to_bits() & !0xffff | u128::from(end)).into()),
            };
            (first, short.or_else(|| last.parse().ok()))
        }
    };
    match (first, last) {
        (IpAddr::V4(first), Some(IpAddr::V4(last))) if first <= last => {
            Ok(Ipv4AddrRange::new(first, last).into())
        }
        (IpAddr::V6(first), Some(IpAddr::V6(last))) if first <= last => {
            Ok(Ipv6AddrRange::new(first, last).into())
        }
        _ => {
            Err(entry.line.fail(format!("{} is not a range", Quoted(text)), "write one such as 192.0.2.1-10"))
        }
    }
}
