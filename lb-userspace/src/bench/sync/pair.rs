//! Two balancers, each in a lab of its own, with a cable between them for flow sync.

use std::fs;
use std::time::Duration;

use anyhow::{Context, Result};
use ipnet::IpNet;
use lb_daemon::sync::new_key;
use lb_model::api::PeerSyncStatus;
use lb_model::config::SyncKey;
use tempfile::NamedTempFile;

use crate::bench::subject::{Lb, Setup};
use crate::bench::wire::Wire;
use crate::lab::Offload;

const ADDRESSES: [&str; 2] = ["10.9.0.1", "10.9.0.2"];

pub struct Pair {
    setup: Setup,
    top_keys: String,
    wires: [Wire; 2],
    _key: NamedTempFile,
}

impl Pair {
    pub fn new(setup: Setup, more_keys: &str, cpu: usize) -> Result<Self> {
        let (wires, key) = ([setup.wire(&[cpu])?, setup.wire(&[cpu])?], NamedTempFile::new()?);
        fs::write(&key, SyncKey::file_text(&[new_key()?]))?;
        wires[0].near.connect("sync", &wires[1].near, "sync")?;
        // As on a real card. Without it the kernel would cut the stream into frames and sum each.
        wires[1].near.set_offload("sync", Offload::Checksums, true)?;
        for (wire, address) in wires.iter().zip(ADDRESSES) {
            wire.near.add_address("sync", IpNet::new(address.parse()?, 24)?)?;
        }
        let top_keys =
            format!("peers = {ADDRESSES:?}\nsync_key_file = '{}'\n{more_keys}\n", key.path().display());
        Ok(Self { setup, top_keys, wires, _key: key })
    }

    /// Node 0 or 1, with no flows of its own.
    pub fn start(&self, node: usize) -> Result<Lb> {
        Lb::start_idle(&self.wires[node], &self.setup, &self.top_keys)
    }
}

impl Lb {
    /// What it says of the other node.
    pub fn peer(&self) -> Result<PeerSyncStatus> {
        self.balancer.status()?.peers.pop().and_then(|peer| peer.sync).context("the lab's node has no peer")
    }

    /// The CPU time that its thread for flow sync has had.
    pub fn sync_cpu_time(&self) -> Result<Duration> {
        let threads =
            fs::read_dir(format!("/proc/{}/task", self.daemon.child.id()))?.flatten().map(|it| it.path());
        let mut threads =
            threads.filter(|it| fs::read_to_string(it.join("comm")).is_ok_and(|name| name == "sync\n"));
        let figures =
            fs::read_to_string(threads.next().context("flow sync has no thread")?.join("schedstat"))?;
        Ok(Duration::from_nanos(figures.split(' ').next().unwrap_or_default().parse()?))
    }
}
