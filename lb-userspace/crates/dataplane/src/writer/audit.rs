//! Looks, a few services at a time, for what something else has written to the maps.
//!
//! A service is checked by writing its last plan again, which changes nothing unless the maps have drifted from it.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use anyhow::Result;
use lb_common::backend::Backend;
use lb_common::service::Service;
use lb_model::plan::{FamilyPlan, PoolKey};

use super::Writer;
use crate::mapped;
use crate::vip_map::{self, Contents};

/// Each has a table of 128 KiB to read.
const SERVICES_AT_ONCE: usize = 16;
/// The VIP map is large and mostly empty, so only the pieces of this many bytes that hold something are compared.
const PIECE: usize = 4096;

#[derive(Default)]
pub(super) struct Audit {
    /// The services that this round has yet to check.
    unchecked: Vec<PoolKey>,
    vip_map: Option<ExpectedVipMap>,
    /// As last written.
    pub nat_sources: Option<[FamilyPlan; 2]>,
}

struct ExpectedVipMap {
    contents: Contents,
    multiplier: u64,
    /// Each with its offset in words.
    pieces: Vec<(usize, Box<[u8]>)>,
}

impl Writer {
    /// Returns whether the maps have drifted. If so, the next `apply` repairs all of them.
    pub fn audit(&mut self) -> Result<bool> {
        self.exclusively(Self::look_for_drift)
    }

    fn look_for_drift(&mut self) -> Result<bool> {
        // A write that has failed, or is due, leaves nothing to compare with.
        if self.must_repair || !self.switches.is_empty() {
            return Ok(false);
        }
        self.must_repair = true;
        let has_drifted = self.has_vip_map_drifted()?
            || self.have_policies_drifted()
            || self.have_rules_drifted()
            || self.have_nat_sources_drifted()
            || self.have_next_services_drifted()?;
        self.must_repair = has_drifted;
        Ok(has_drifted)
    }

    fn has_vip_map_drifted(&mut self) -> Result<bool> {
        let Some(contents) = &self.contents else { return Ok(false) };
        let expected = match self.audit.vip_map.take() {
            Some(expected) if expected.contents == *contents => expected,
            _ => {
                let vip_map = vip_map::encode(contents, &self.maps.secret)?;
                let pieces = bytemuck::bytes_of(&*vip_map).chunks(PIECE).enumerate();
                let used = pieces.filter(|(_, piece)| **piece != [0; PIECE][..piece.len()]);
                let pieces = used.map(|(index, piece)| (index * PIECE / 8, piece.into())).collect();
                ExpectedVipMap { contents: contents.clone(), multiplier: vip_map.multiplier, pieces }
            }
        };
        let side = self.maps.side().load(Ordering::Relaxed);
        let words = self.maps.vip_map_words(side);
        let is_intact = side | 1 == expected.multiplier
            && self.maps.has_secret()
            && expected
                .pieces
                .iter()
                .all(|(at, piece)| mapped::equals(&words[*at..][..piece.len() / 8], piece));
        self.audit.vip_map = Some(expected);
        Ok(!is_intact)
    }

    fn have_nat_sources_drifted(&self) -> bool {
        self.maps
            .nat()
            .zip(self.audit.nat_sources.as_ref())
            .is_some_and(|(nat, families)| nat.set_sources(families))
    }

    fn have_next_services_drifted(&mut self) -> Result<bool> {
        if self.audit.unchecked.is_empty() {
            self.audit.unchecked.extend(self.services.keys());
        }
        let next =
            self.audit.unchecked.split_off(self.audit.unchecked.len().saturating_sub(SERVICES_AT_ONCE));
        for key in next {
            let Some((plan, _)) = self.services.get(&key).and_then(|it| it.done.as_ref()) else { continue };
            let (plan, before) = (Arc::clone(plan), self.words_of(key));
            self.write_service(&plan, false)?;
            self.commit_switches()?;
            if self.words_of(key) != before {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// A repaired table or path lies in another place, so these words show every repair.
    fn words_of(&self, key: PoolKey) -> Option<(Service, Vec<Backend>)> {
        let written = self.services.get(&key)?;
        let backends = written.backends.values().map(|id| self.maps.backends.get(id.index()));
        Some((self.maps.services.get(written.id.index()), backends.collect()))
    }
}
