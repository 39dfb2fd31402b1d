//! Which members of a pool take new flows: its primary backends, its backups, or none.

use lb_common::backend::Intake;

use super::{Drain, Exclusion, Member, Pool};
use crate::config::{Service, WhenAllDown};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tier {
    /// The backends that are no backups.
    Primaries,
    Backups,
    /// The pool counts as down.
    Nobody,
}

/// A pool's state as a whole, worked out once for all its members.
pub struct Selection<'a> {
    service: &'a Service,
    pub tier: Tier,
    /// The primaries that could take flows.
    pub usable: usize,
    /// Whether the pool counts as down, and `when_all_down = "try-all"` has failed checks ignored.
    pub distrusts_checks: bool,
    /// Whether that gives flows to a backend that is down.
    pub tries_all: bool,
    /// Whether DNS has replaced every usable backend by ones whose first checks are still under way.
    pub is_handing_over: bool,
}

/// Whether nothing keeps flows from the member but that it has left DNS.
fn can_stand_in(service: &Service, member: &Member) -> bool {
    let is_wanted = !member.backend.drain && member.backend.weight.0 > 0 && !member.is_fenced;
    member.configured_exclusion() == Some(Exclusion::Undiscovered)
        && is_wanted
        && member.drain == Drain::default()
        && member.is_within_reach(service, false)
}

impl<'a> Selection<'a> {
    pub fn of(pool: &'a Pool) -> Self {
        let service = &*pool.service;
        let tier_of = |backup: bool| pool.members.iter().filter(move |it| it.backend.backup == backup);
        let count = |backup, ignores_failure| {
            tier_of(backup).filter(|it| it.exclusion(service, ignores_failure).is_none()).count()
        };
        let usable = count(false, false);
        // At a start the backups must not get flows only because their checks were quicker.
        let is_undecided = pool.holds_table && tier_of(false).any(|it| !it.is_settled(service));
        let is_down = usable < service.min_backends.into() && count(true, false) == 0;
        let distrusts_checks = is_down && service.when_all_down == WhenAllDown::TryAll;
        let tier = if usable >= service.min_backends.into()
            || is_undecided
            || distrusts_checks && count(false, true) > 0
        {
            Tier::Primaries
        } else if is_down && !distrusts_checks {
            Tier::Nobody
        } else {
            Tier::Backups
        };
        let has_failed = |it: &Member| matches!(it.exclusion(service, false), Some(Exclusion::Down(_)));
        let tries_all = distrusts_checks && pool.members.iter().any(has_failed);
        let is_awaited = |it: &Member| it.configured_exclusion().is_none() && !it.is_settled(service);
        let is_handing_over = is_down
            && service.discover.is_some()
            && pool.members.iter().any(is_awaited)
            && pool.members.iter().any(|it| can_stand_in(service, it));
        Self { service, tier, usable, distrusts_checks, tries_all, is_handing_over }
    }

    /// Why a member gets no new flows.
    pub fn exclusion(&self, member: &Member) -> Option<Exclusion> {
        if self.is_handing_over && can_stand_in(self.service, member) {
            return None;
        }
        member.exclusion(self.service, self.tries_all).or_else(|| self.reserve(member))
    }

    pub fn takes_flows(&self, member: &Member) -> bool {
        self.exclusion(member).is_none()
    }

    /// Why a member would get none, even if all were well with it.
    pub fn reserve(&self, member: &Member) -> Option<Exclusion> {
        match (member.backend.backup, self.tier) {
            (true, Tier::Primaries) => Some(Exclusion::Standby),
            (false, Tier::Backups | Tier::Nobody) if self.service.min_backends > 1 => {
                Some(Exclusion::TooFew { usable: self.usable, least: self.service.min_backends })
            }
            _ => None,
        }
    }

    /// Which new flows a service that picks gives the member. A drain and a weight of 0 keep the remembered clients.
    pub fn intake(&self, member: &Member) -> Intake {
        let is_going = member.leaving.is_some() || member.is_fenced || member.drain.has_timed_out;
        let is_sound = member.observed_exclusion(self.service, self.tries_all).is_none();
        if !self.service.picks() {
            Intake::Nothing
        } else if self.takes_flows(member) {
            Intake::Any
        } else if self.service.persistence.is_some()
            && is_sound
            && !is_going
            && self.reserve(member).is_none()
        {
            Intake::RememberedClients
        } else {
            Intake::Nothing
        }
    }
}
