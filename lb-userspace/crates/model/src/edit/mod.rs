//! The commands that change services, backends and the deny list, as pure functions. Uses `state`, `overrides` and `api`.
//!
//! A node on its own and a node in a fleet both call [`apply`]. They differ only in where they store the result.

mod backend;
mod deny;
mod draft;
mod refusal;
mod service;
#[cfg(test)]
mod tests;

use self::draft::Draft;
pub use self::draft::{Edited, FlowCount, Flows, Untracked};
pub use self::refusal::Refusal;
use crate::api::{BackendVerb, DenyVerb, Edit};
use crate::state::State;
use crate::time::Now;

/// Whether [`apply`] reads its `flows` for this edit. Counting them takes a pass over the flow table.
pub fn needs_flows(edit: &Edit) -> bool {
    matches!(edit, Edit::Backend(BackendVerb::Remove, _) | Edit::RemoveService(_))
}

/// `flows` is None if they could not be counted.
pub fn apply(state: &State, edit: &Edit, flows: Option<&Flows>, now: Now) -> Result<Edited, Refusal> {
    let mut draft = Draft::new(state, flows);
    match edit {
        Edit::Backend(verb, request) => backend::edit(&mut draft, *verb, request, now)?,
        Edit::AddService(request) => service::add(&mut draft, request)?,
        Edit::RemoveService(request) => service::remove(&mut draft, &request.service)?,
        Edit::Deny(DenyVerb::Add, request) => deny::add(&mut draft, request, now)?,
        Edit::Deny(DenyVerb::Remove, request) => deny::remove(&mut draft, request)?,
    }
    Ok(draft.finish(now)?)
}
