//! Keeps the history of a service with a second chance.

use anyhow::{Context, Result};
use lb_model::plan::ServicePlan;

use super::{Writer, Written};
use crate::tables::Owners;

impl Writer {
    /// Gives the service a place in the histories, or takes it away. Returns what its paths say of that.
    pub(super) fn place_history(&self, written: &mut Written, plan: &ServicePlan) -> Result<u16> {
        if plan.past.is_none() {
            written.history.take().inspect(|&index| self.maps.history(index).give_to(None));
        } else if written.history.is_none() {
            let mut places = self.maps.history_places();
            let place = places.find(|it| it.service().is_none()).context("no place for a history is free")?;
            place.give_to(Some(written.id));
            if let Some(owners) = written.table.place().and_then(|table| Owners::read(&self.maps, table)) {
                place.pass_to(&owners);
            }
            written.history = Some(place.index);
        }
        Ok(written.history.map_or(0, |index| index + 1))
    }

    /// Enters the owners under the fleet's pools that this node never had. A new history also gets those of the present
    /// pool with all up, as a backend that fails its checks may have connections from before.
    pub(super) fn catch_up(&self, written: &Written, plan: &ServicePlan) -> Result<()> {
        let Some((index, (past, configured))) = written.history.zip(plan.past.as_ref()) else {
            return Ok(());
        };
        let place = self.maps.history(index);
        let missed =
            past.earlier.iter().filter(|(serial, _)| *serial > place.revision()).map(|(_, recipe)| recipe);
        for recipe in missed.chain((place.revision() == 0).then_some(configured)) {
            let table = recipe.build()?;
            let ids: Vec<_> = table.backends().iter().map(|name| written.id_of(name)).collect();
            place.change(|slot, history| {
                let owner = table.slots().get(slot).and_then(|&index| ids[usize::from(index)]);
                owner.map_or(history, |owner| history.passed_to(owner))
            });
        }
        place.set_revision(past.serial.max(1));
        Ok(())
    }

    /// Frees the places that no service has, and takes retired backends out of the others.
    pub(super) fn tidy_histories(&self) {
        for place in self.maps.history_places() {
            let Some(id) = place.service() else { continue };
            if self.services.values().any(|it| it.history == Some(place.index)) {
                place.forget(|backend| self.maps.backends.get(backend.index()).service() != Some(id));
            } else {
                place.give_to(None);
            }
        }
    }
}
