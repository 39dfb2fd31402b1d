//! Reads the packets that a program hands over.

use anyhow::{Context, Result};
use aya::Ebpf;
use aya::maps::{MapData, RingBuf};
use bytemuck::Pod;
use tokio::io::unix::AsyncFd;

pub struct Ring(AsyncFd<RingBuf<MapData>>);

impl Ring {
    pub(super) fn take(ebpf: &mut Ebpf, name: &str) -> Result<Self> {
        let map = ebpf.take_map(name).with_context(|| format!("the object lacks {name}"))?;
        Ok(Self(crate::readable::readable(RingBuf::try_from(map)?)?))
    }

    /// A record's header, and the bytes after it. None once the runtime stops.
    pub async fn next<Header: Pod>(&mut self) -> Option<(Header, Vec<u8>)> {
        loop {
            tokio::task::consume_budget().await;
            let mut ready = self.0.readable_mut().await.ok()?;
            let split = |record: &[u8]| {
                let (header, bytes) = record.split_at_checked(size_of::<Header>())?;
                Some((bytemuck::pod_read_unaligned(header), bytes.to_vec()))
            };
            match ready.get_inner_mut().next().map(|record| split(&record)) {
                Some(Some(record)) => return Some(record),
                Some(None) => {}
                None => ready.clear_ready(),
            }
        }
    }
}
