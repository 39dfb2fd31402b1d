//! Loads the agent's program. Its maps hold nothing that must last, so a restart simply replaces program and maps together.

use std::net::IpAddr;
use std::os::fd::OwnedFd;

use anyhow::{Context, Result};
use aya::EbpfLoader;
use aya::maps::lpm_trie::Key;
use aya::maps::{HashMap, LpmTrie, MapData};
use ipnet::IpNet;
use lb_common::agent::{MAX_ADDRESSES, SOURCE_BITS, source};
use lb_common::flow::Address;
use lb_common::path::Path;
use lb_model::config::Prefix;

use super::Ring;
use super::object;
use super::ring::SlowPath;
use super::vip_map::version;

pub struct Unwrapping {
    pub vips: Vec<Prefix>,
    pub from: Vec<IpNet>,
    pub gue_port: u16,
}

/// The loaded program's side of the second chance.
pub struct Unwrapper {
    /// The packets for peers that it knows no path to.
    pub strays: Ring,
    peers: HashMap<MapData, [u32; 4], [u8; size_of::<Path>()]>,
}

impl Unwrapper {
    pub fn set_path(&mut self, peer: IpAddr, path: Option<Path>) {
        let key = Address::from(peer).0;
        // Without an entry, packets still get there through the agent.
        match path {
            Some(path) => self.peers.insert(key, bytemuck::cast::<_, [u8; size_of::<Path>()]>(path), 0).ok(),
            None => self.peers.remove(&key).ok(),
        };
    }
}

impl Unwrapping {
    /// `own` are the addresses that tunnels may lead to.
    pub fn load(&self, own: &[IpAddr]) -> Result<(OwnedFd, Unwrapper)> {
        let (slow_path, mut loader) = (SlowPath::create()?, EbpfLoader::new());
        let mut ebpf = object::link(
            loader.override_global("AGENT_GUE_PORT", &self.gue_port, true),
            &slow_path.symbols(),
        )?;
        let (singles, prefixes) = Prefix::split_singles(self.vips.iter().copied());
        for (name, addresses) in [("AGENT_VIPS", &*singles), ("AGENT_OWN", own)] {
            let mut map =
                HashMap::<_, [u32; 4], u8>::try_from(ebpf.map_mut(name).context("the object lacks a map")?)?;
            addresses.iter().take(MAX_ADDRESSES).try_for_each(|&ip| map.insert(Address::from(ip).0, 0, 0))?;
        }
        for (name, networks) in
            [("AGENT_PREFIXES", prefixes), ("AGENT_FROM", self.from.iter().map(|&it| it.into()).collect())]
        {
            let mut trie = LpmTrie::try_from(ebpf.map_mut(name).context("the object lacks a map")?)?;
            for network in networks {
                let (len, address) = (SOURCE_BITS - u32::from(network.host_bits()), network.network());
                trie.insert(&Key::new(len, source(address.into())), version(address), 0)?;
            }
        }
        let program = object::load(&mut ebpf, "lb_unwrap")?;
        let peers = ebpf.take_map("AGENT_PEERS").context("the object lacks a map")?.try_into()?;
        Ok((program, Unwrapper { strays: slow_path.reader()?, peers }))
    }
}
