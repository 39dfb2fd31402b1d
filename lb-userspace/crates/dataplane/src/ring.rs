//! Reads the packets that a program hands over.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use anyhow::{Context, Result};
use aya::maps::{Map, MapData, RingBuf};
use bytemuck::Pod;
use lb_common::slow_path::Scratch;
use lb_common::symbol::Symbol;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::object::{Definition, Symbols};
use super::sys;

const SLOW_PATH_BYTES: u32 = 1 << 20;

/// The maps by which a program hands packets to this process. They are not pinned.
pub(super) struct SlowPath {
    scratch: OwnedFd,
    ring: OwnedFd,
}

impl SlowPath {
    pub fn create() -> Result<Self> {
        let scratch = sys::create_per_cpu_value("lb_scratch", size_of::<Scratch>() as u32);
        let both = scratch.and_then(|scratch| {
            Ok(Self { scratch, ring: sys::create_ring("lb_slow_path", SLOW_PATH_BYTES)? })
        });
        both.context("cannot create the maps of the slow path")
    }

    pub fn symbols(&self) -> Symbols<'_> {
        vec![
            (Symbol::Scratch, Definition::Map(self.scratch.as_fd())),
            (Symbol::SlowPath, Definition::Map(self.ring.as_fd())),
        ]
    }

    pub fn reader(&self) -> Result<Ring> {
        Ring::open(self.ring.as_fd())
    }
}

pub struct Ring(AsyncFd<RingBuf<MapData>>);

impl Ring {
    pub(super) fn open(ring: BorrowedFd) -> Result<Self> {
        let map = Map::RingBuf(MapData::from_fd(ring.try_clone_to_owned()?)?);
        let ring = RingBuf::try_from(map)?;
        // SAFETY: the ring buffer owns its map, and keeps it open until it is dropped.
        Ok(Self(
            unsafe { AsyncFd::register_with_interest(ring, Interest::READABLE) }
                .map_err(std::io::Error::from)?,
        ))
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
