//! A backend in a pool: what the operator asked for, and what has been observed.

use std::fmt;
use std::net::IpAddr;
use std::time::Instant;

use serde::{Deserialize, Serialize};

use super::Drain;
use crate::config::{Backend, Mode, Service};
use crate::hop::{Hop, Reach};
use crate::overrides::Deadline;
use crate::reason::{Reason, ReasonKind};

/// `slow_start` raises a share in this many steps.
pub const RAMP_STEPS: u8 = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Health {
    Pending,
    Up,
    Down,
    Unchecked,
}

impl fmt::Display for Health {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Pending => "pending",
            Self::Up => "up",
            Self::Down => "down",
            Self::Unchecked => "unchecked",
        })
    }
}

/// A demand for a check that begins after a command. The server may have been stopped since the last one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Recheck {
    pub since: Instant,
    /// Whether the backend counts as pending until then.
    pub withholds_flows: bool,
}

/// What the checks have said since a `Recheck` was demanded.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RecheckResult {
    Awaited,
    Failed(Option<Reason>),
    Passed,
}

#[derive(Clone, Debug, PartialEq)]
#[expect(clippy::struct_excessive_bools, reason = "they are independent facts")]
pub struct Member {
    pub backend: Backend,
    /// Since when it has been out of the config. It goes once its flows have ended.
    pub leaving: Option<Instant>,
    pub drain: Drain,
    pub deadline: Option<Deadline>,
    /// It gets no new flows while a removal counts its present ones.
    pub is_fenced: bool,
    pub recheck: Option<Recheck>,
    pub health: Health,
    pub failure: Option<Reason>,
    pub reach: Reach,
    /// The config has `peers`, and it is one of them or this host.
    pub is_balancer: bool,
    /// Our own link to it is down.
    pub is_cut_off: bool,
    /// It is cut off, and gives up its slots because others can take them.
    pub(super) is_bypassed: bool,
    /// Whether it could take flows when last looked at. None before its first results.
    pub(super) was_usable: Option<bool>,
    pub(super) ramp_start: Option<Instant>,
    /// Its share of its slots, in `RAMP_STEPS`.
    pub ramp: u8,
}

/// Why a backend gets no new flows.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Exclusion {
    Leaving,
    Undiscovered,
    Draining,
    Fenced,
    NoWeight,
    /// It is a backup, and the others are up.
    Standby,
    /// It is usable, but fewer than `min_backends` are.
    TooFew {
        usable: usize,
        least: u16,
    },
    Resolving,
    NoNextHop(Reason),
    BehindGateway(IpAddr),
    Pending,
    /// It has no verdict: this host cannot send its check, or that has failed since it was enabled.
    Unproven(Reason),
    Down(Option<Reason>),
}

impl Exclusion {
    pub fn reason(&self) -> Reason {
        let kind = match self {
            Self::Draining => ReasonKind::Draining,
            Self::Standby => ReasonKind::Standby,
            Self::Resolving => ReasonKind::Resolving,
            Self::NoNextHop(why) | Self::Unproven(why) | Self::Down(Some(why)) => why.kind(),
            _ => ReasonKind::Other,
        };
        Reason::new(kind, self.to_string())
    }
}

impl fmt::Display for Exclusion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Leaving => f.write_str("deleted from the config; it goes when its flows end"),
            Self::Undiscovered => f.write_str("no longer discovered; it goes when its flows end"),
            Self::Draining => f.write_str("draining"),
            Self::Fenced => f.write_str("it is being removed"),
            Self::NoWeight => f.write_str("its weight is 0"),
            Self::Standby => f.write_str("a backup, on standby"),
            Self::TooFew { usable, least } => {
                write!(f, "the pool counts as down, with {usable} usable of min_backends = {least}")
            }
            Self::Resolving => f.write_str("no next hop yet"),
            Self::NoNextHop(why) => write!(f, "no next hop: {why}"),
            Self::BehindGateway(gateway) => {
                write!(f, "no next hop: it is behind gateway {gateway}, which mode \"l2\" cannot cross")
            }
            Self::Pending => f.write_str("waiting for its first health check"),
            Self::Unproven(why) => why.fmt(f),
            Self::Down(why) => f.write_str(
                why.as_ref().map_or("it was down, and has not yet passed enough checks", Reason::text),
            ),
        }
    }
}

impl Member {
    pub fn new(backend: Backend) -> Self {
        Self {
            backend,
            leaving: None,
            drain: Drain::default(),
            deadline: None,
            is_fenced: false,
            recheck: None,
            health: Health::Pending,
            failure: None,
            reach: Reach::Resolving,
            is_balancer: false,
            is_cut_off: false,
            is_bypassed: false,
            was_usable: None,
            ramp_start: None,
            ramp: RAMP_STEPS,
        }
    }

    /// None also if the service's mode cannot use it.
    pub fn hop(&self, service: &Service) -> Option<&Hop> {
        self.reach.hop().map(|hop| &**hop).filter(|hop| service.mode != Mode::L2 || hop.way.gateway.is_none())
    }

    pub fn is_own_host(&self) -> bool {
        self.reach.hop().is_some_and(|hop| hop.way.routing.is_own_host)
    }

    /// What the operator has done to keep flows away.
    pub fn configured_exclusion(&self) -> Option<Exclusion> {
        match self.backend {
            Backend { discovered: true, .. } if self.leaving.is_some() => Some(Exclusion::Undiscovered),
            _ if self.leaving.is_some() => Some(Exclusion::Leaving),
            Backend { drain: true, .. } => Some(Exclusion::Draining),
            _ if self.is_fenced => Some(Exclusion::Fenced),
            Backend { weight, .. } => (weight.0 == 0).then_some(Exclusion::NoWeight),
        }
    }

    /// What keeps flows away whatever the operator wants.
    pub fn observed_exclusion(&self, service: &Service, ignores_failure: bool) -> Option<Exclusion> {
        match (&self.reach, self.health) {
            (Reach::Resolving, _) => Some(Exclusion::Resolving),
            (Reach::Lost(why) | Reach::Blind(why), _) => Some(Exclusion::NoNextHop(why.clone())),
            _ if self.is_bypassed => Some(Exclusion::NoNextHop(self.cut_off_reason())),
            (Reach::Found(hop) | Reach::Stalled(hop), _) if self.hop(service).is_none() => {
                hop.way.gateway.map(Exclusion::BehindGateway)
            }
            (_, Health::Pending) => {
                Some(self.failure.clone().map_or(Exclusion::Pending, Exclusion::Unproven))
            }
            (_, Health::Down) if !ignores_failure => Some(Exclusion::Down(self.failure.clone())),
            _ => None,
        }
    }

    /// For itself alone. `Selection` adds what follows from the rest of its pool.
    pub fn exclusion(&self, service: &Service, ignores_failure: bool) -> Option<Exclusion> {
        self.configured_exclusion().or_else(|| self.observed_exclusion(service, ignores_failure))
    }

    /// Whether a packet that is sent to it would be answered, as far as this node knows.
    pub fn is_within_reach(&self, service: &Service, ignores_failure: bool) -> bool {
        !self.is_cut_off && self.observed_exclusion(service, ignores_failure).is_none()
    }

    /// Whether its present flows may still work. A pod that terminates fails its checks, and goes on with its requests.
    pub fn may_carry_flows(&self, service: &Service) -> bool {
        self.is_within_reach(service, service.origin.is_some() && (self.is_draining() || self.backend.backup))
    }

    pub fn cut_off_reason(&self) -> Reason {
        let link = self.reach.hop().map_or("our link to it", |hop| &hop.way.interface);
        Reason::new(ReasonKind::LinkDown, format!("{link} is down"))
    }

    /// Whether its next hop and its checks have given their first results.
    pub fn is_settled(&self, service: &Service) -> bool {
        !matches!(self.observed_exclusion(service, false), Some(Exclusion::Resolving | Exclusion::Pending))
    }

    /// Call this after `health` has been set from the checks' running verdict.
    pub fn apply_recheck(&mut self, result: RecheckResult) {
        let withholds_flows = self.recheck.is_some_and(|it| it.withholds_flows);
        match result {
            // One that is down must pass `rise` new checks anyway.
            _ if self.health == Health::Down => self.recheck = None,
            RecheckResult::Passed => self.recheck = None,
            // Not down, which could reset its flows before `fall` checks have failed.
            RecheckResult::Failed(why) if withholds_flows => {
                (self.health, self.failure) = (Health::Pending, why);
            }
            RecheckResult::Awaited if withholds_flows && self.health == Health::Up => {
                (self.health, self.failure) = (Health::Pending, None);
            }
            RecheckResult::Failed(_) | RecheckResult::Awaited => {}
        }
    }

    pub fn ramp_percent(&self) -> Option<u8> {
        (self.ramp < RAMP_STEPS).then(|| self.ramp * (100 / RAMP_STEPS))
    }

    /// Starts or advances `slow_start`. A backend that is usable from the start of the daemon skips it.
    pub fn ramp_up(&mut self, service: &Service, now: Instant, is_starting: bool) {
        // A removal that is refused must not start the ramp again.
        if self.is_fenced {
            return;
        }
        let is_usable = self.exclusion(service, false).is_none();
        if is_usable && !self.was_usable.unwrap_or(is_starting) {
            self.ramp_start = Some(now);
        }
        if self.is_settled(service) {
            self.was_usable = Some(is_usable);
        }
        let progress =
            self.ramp_start.zip(service.slow_start).map(|(start, span)| (now - start).div_duration_f64(span));
        let progress = progress.filter(|&progress| is_usable && progress < 1.0);
        self.ramp_start = self.ramp_start.filter(|_| progress.is_some());
        self.ramp = progress.map_or(RAMP_STEPS, |progress| 1 + (progress * f64::from(RAMP_STEPS - 1)) as u8);
    }
}
