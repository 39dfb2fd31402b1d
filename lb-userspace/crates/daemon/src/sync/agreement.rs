//! Where a peer's lookup tables may differ from ours. It needs the flows in those slots, though they follow our table.
//!
//! Nodes exchange no tables. Since the two last had the same one, each says which slots it has moved.

use lb_common::service::SERVICE_IDS;
use lb_dataplane::SlotSet;
use lb_model::config::ServiceName;
use rustc_hash::FxHashMap;

use super::failure::Failure;

/// Some slots, or any.
#[derive(Clone, Debug, PartialEq)]
pub enum Moved {
    Slots(SlotSet),
    Any,
}

impl Moved {
    pub fn add(&mut self, other: &Self) {
        match (&mut *self, other) {
            (Self::Slots(own), Self::Slots(other)) => own.add(other),
            _ => *self = Self::Any,
        }
    }

    pub fn slots(&self) -> Option<&SlotSet> {
        if let Self::Slots(slots) = self { Some(slots) } else { None }
    }
}

struct PeersTable {
    digest: u64,
    /// None while it is ours too.
    unsure: Option<Moved>,
}

impl PeersTable {
    fn compare(&mut self, ours: Option<u64>, moved: &Moved) {
        match &mut self.unsure {
            _ if ours == Some(self.digest) => self.unsure = None,
            _ if ours.is_none() => self.unsure = Some(Moved::Any),
            Some(unsure) => unsure.add(moved),
            None => self.unsure = Some(moved.clone()),
        }
    }
}

#[derive(Default)]
pub struct Agreement(FxHashMap<ServiceName, PeersTable>);

impl Agreement {
    /// `ours` is the digest of our table, if we have the service.
    pub fn peer_has(
        &mut self,
        service: ServiceName,
        digest: u64,
        moved: &Moved,
        ours: Option<u64>,
    ) -> Result<(), Failure> {
        if self.0.len() >= 4 * SERVICE_IDS {
            return Err(Failure::malformed("it has too many services"));
        }
        let table = self.0.entry(service).or_insert(PeersTable { digest, unsure: Some(Moved::Any) });
        table.digest = digest;
        table.compare(ours, moved);
        Ok(())
    }

    pub fn we_have(&mut self, service: &ServiceName, digest: u64, moved: &Moved) {
        if let Some(table) = self.0.get_mut(service) {
            table.compare(Some(digest), moved);
        }
    }

    pub fn unsure(&self, service: &ServiceName) -> Option<&Moved> {
        self.0.get(service)?.unsure.as_ref()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn slots(numbers: &[usize]) -> Moved {
        let mut slots = SlotSet::none();
        numbers.iter().for_each(|&slot| slots.insert(slot));
        Moved::Slots(slots)
    }

    #[test]
    fn the_slots_that_either_has_moved_are_unsure_until_the_tables_are_equal_again() {
        let (mut agreement, web) = (Agreement::default(), "web".parse::<ServiceName>().unwrap());
        agreement.peer_has(web.clone(), 2, &slots(&[5]), Some(1)).unwrap();
        assert_eq!(agreement.unsure(&web), Some(&Moved::Any), "they have had no table in common");
        agreement.we_have(&web, 2, &slots(&[5]));
        assert_eq!(agreement.unsure(&web), None);
        agreement.peer_has(web.clone(), 3, &slots(&[7]), Some(2)).unwrap();
        agreement.we_have(&web, 4, &slots(&[65_536]));
        assert_eq!(agreement.unsure(&web), Some(&slots(&[7, 65_536])));
        agreement.peer_has(web.clone(), 4, &slots(&[9]), Some(4)).unwrap();
        assert_eq!(agreement.unsure(&web), None);
    }
}
