//! Loads the agent's program. Its maps never change, so a restart simply replaces program and maps together.

use std::net::IpAddr;
use std::os::fd::OwnedFd;

use anyhow::{Context, Result};
use aya::EbpfLoader;
use aya::maps::lpm_trie::Key;
use aya::maps::{HashMap, LpmTrie};
use ipnet::IpNet;
use lb_common::agent::{MAX_ADDRESSES, SOURCE_BITS, source};
use lb_common::flow::Address;

use super::catalog::version;
use super::program::{OBJECT, load_one};

pub struct Unwrapping {
    pub vips: Vec<IpAddr>,
    pub from: Vec<IpNet>,
    pub gue_port: u16,
}

impl Unwrapping {
    /// `own` are the addresses that tunnels may lead to.
    pub fn load(&self, own: &[IpAddr]) -> Result<OwnedFd> {
        let loaded =
            EbpfLoader::new().btf(None).override_global("AGENT_GUE_PORT", &self.gue_port, true).load(OBJECT);
        let mut ebpf = loaded.context("cannot prepare the XDP program")?;
        for (name, addresses) in [("AGENT_VIPS", &*self.vips), ("AGENT_OWN", own)] {
            let mut map =
                HashMap::<_, [u32; 4], u8>::try_from(ebpf.map_mut(name).context("the object lacks a map")?)?;
            addresses.iter().take(MAX_ADDRESSES).try_for_each(|&ip| map.insert(Address::from(ip).0, 0, 0))?;
        }
        let mut from = LpmTrie::try_from(ebpf.map_mut("AGENT_FROM").context("the object lacks a map")?)?;
        for network in &self.from {
            let len = SOURCE_BITS - u32::from(network.max_prefix_len() - network.prefix_len());
            from.insert(&Key::new(len, source(network.network().into())), version(network.addr()), 0)?;
        }
        Ok(load_one(&mut ebpf, "lb_unwrap")?.0)
    }
}
