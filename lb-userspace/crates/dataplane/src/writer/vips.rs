//! Writes the VIP map into its spare side, and switches to it.

use std::sync::atomic::Ordering;

use anyhow::{Context, Result};
use lb_common::vip_map::MAX_PEERS;
use lb_model::hop::Mac;
use lb_model::plan::Plan;

use super::Writer;
use super::moves::{self, Moves};
use crate::mapped;
use crate::placement::Placement;
use crate::vip_map::{self, Contents};

impl Writer {
    pub(super) fn write_vip_map(&mut self, plan: &Plan, placement: &Placement) -> Result<()> {
        let mut vips = Vec::new();
        for service in &plan.services {
            let id = placement.of(service.key).context("a service was not written")?.id;
            vips.extend(service.vips.iter().map(|&vip| (vip, id)));
        }
        let guarded = plan.guard.iter().flat_map(|guard| &guard.services);
        let contents = Contents {
            guarded: guarded.filter_map(|&(key, _)| Some(placement.of(key)?.id)).collect(),
            denies_any: plan.guard.as_ref().is_some_and(|guard| guard.denies_any()),
            guard_side: self.write_rules(plan)?,
            unmatched: plan.unmatched,
            own_vips: plan.own_vips.clone(),
            vips,
            local_vips: plan.local_vips.clone(),
            nat_sources: plan.nat.as_ref().map(|nat| nat.addresses.clone()).unwrap_or_default(),
            shared_sources: plan.nat.as_ref().map(|nat| nat.claim.sources.clone()).unwrap_or_default(),
            port_owners: plan.nat.as_ref().map(|nat| nat.port_owners.clone()).unwrap_or_default(),
            has_nat: plan.nat.is_some(),
            peer_macs: self.peer_macs(plan),
            ingresses: plan.ingresses.clone(),
            slot_key: plan.slot_key,
        };
        if self.contents.as_ref() == Some(&contents) {
            return Ok(());
        }
        let vip_map = vip_map::encode(&contents, &self.maps.secret)?;
        let word = self.maps.side().load(Ordering::Relaxed);
        let side = word & 1;
        if word | 1 != vip_map.multiplier
            || !mapped::equals(self.maps.vip_map_words(side), bytemuck::bytes_of(&*vip_map))
        {
            self.wait_for_readers(self.vip_map_switch)?;
            mapped::store(self.maps.vip_map_words(side ^ 1), bytemuck::bytes_of(&*vip_map));
            let (before, after) = (vip_map::vips(&self.maps.vip_map()), vip_map::vips(&vip_map));
            let (before, after) = (moves::split_like(&before, &after), moves::split_like(&after, &before));
            self.mark_changed_vips(&before, &after)?;
            let moves = Moves::between(&before, &after);
            moves.iter().for_each(|moves| self.set_lent(moves, true));
            self.maps.side().store(vip_map.multiplier ^ side, Ordering::Release);
            self.vip_map_switch = Some(self.epoch);
            if let Some(moves) = moves {
                self.finish_moves(&moves, &vip_map)?;
            }
        }
        (self.slot_key, self.contents) = (plan.slot_key, Some(contents));
        Ok(())
    }

    /// A peer that does not answer may be back before we know, and most likely with the MAC address that it had.
    fn peer_macs(&self, plan: &Plan) -> Vec<u64> {
        let word = |&Mac([a, b, c, d, e, f]): &Mac| u64::from_le_bytes([a, b, c, d, e, f, 0, 0]);
        let mut macs: Vec<_> = plan.peers.iter().flatten().map(word).collect();
        if plan.peers.contains(&None) {
            let earlier: Vec<_> = self.maps.peer_macs().into_iter().filter(|it| !macs.contains(it)).collect();
            macs.extend(earlier);
        }
        macs.truncate(MAX_PEERS);
        macs
    }
}
