//! Each slot's recent owners, for services with a second chance.

use std::mem::offset_of;
use std::sync::atomic::{AtomicU64, Ordering};

use lb_common::backend::BackendId;
use lb_common::second_chance::{HISTORIES, History, SlotHistory};
use lb_common::service::ServiceId;

use super::Maps;
use super::tables::Owners;

/// One place in the histories map.
pub struct HistoryPlace<'a> {
    pub index: u16,
    words: &'a [AtomicU64],
}

impl Maps {
    pub(super) fn history_places(&self) -> impl Iterator<Item = HistoryPlace<'_>> {
        (0..HISTORIES as u16).map(|index| self.history(index))
    }

    pub(super) fn history(&self, index: u16) -> HistoryPlace<'_> {
        HistoryPlace { index, words: self.histories.words(index.into()) }
    }

    pub(super) fn history_of(&self, service: ServiceId) -> Option<HistoryPlace<'_>> {
        self.history_places().find(|place| place.service() == Some(service))
    }
}

impl HistoryPlace<'_> {
    fn slots(&self) -> &[AtomicU64] {
        &self.words[offset_of!(History, slots) / 8..]
    }

    pub fn service(&self) -> Option<ServiceId> {
        ServiceId::new(self.words[offset_of!(History, service) / 8].load(Ordering::Relaxed) as u16)
    }

    /// Empties it.
    pub fn give_to(&self, service: Option<ServiceId>) {
        self.words.iter().for_each(|word| word.store(0, Ordering::Relaxed));
        self.words[offset_of!(History, service) / 8]
            .store(service.map_or(0, |id| id.index() as u64), Ordering::Release);
    }

    pub fn revision(&self) -> u64 {
        self.words[offset_of!(History, revision) / 8].load(Ordering::Relaxed)
    }

    pub fn set_revision(&self, revision: u64) {
        self.words[offset_of!(History, revision) / 8].store(revision, Ordering::Release);
    }

    pub fn of_slot(&self, slot: usize) -> SlotHistory {
        SlotHistory(self.slots()[slot].load(Ordering::Relaxed))
    }

    /// Each slot changes in one store.
    pub fn change(&self, change: impl Fn(usize, SlotHistory) -> SlotHistory) {
        for (slot, word) in self.slots().iter().enumerate() {
            let (old, new) = (self.of_slot(slot), change(slot, self.of_slot(slot)));
            if new != old {
                word.store(new.0, Ordering::Release);
            }
        }
    }

    pub(super) fn pass_to(&self, owners: &Owners) {
        self.change(|slot, history| history.passed_to(owners.slots()[slot].backend()));
    }

    pub fn forget(&self, is_gone: impl Fn(BackendId) -> bool) {
        self.change(|_, history| history.without(&is_gone));
    }
}
