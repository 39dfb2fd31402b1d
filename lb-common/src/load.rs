//! The backends' counts of flows: for services that pick, and for the bounded loads (Mirrokni, Thorup and Zadimoghaddam
//! 2018) of `max_load`.
//!
//! The data path counts flows as they start, and the daemon takes off those that have ended. In a service that picks, the
//! data path also takes off a flow as it closes, so a count can be below zero until the daemon has corrected it.

use bytemuck::{Pod, Zeroable};

use crate::backend::{BackendId, MAX_BACKENDS};
use crate::service::{SERVICE_IDS, ServiceId};

/// One for each backend, then one for each service.
pub const LOADS: usize = MAX_BACKENDS + SERVICE_IDS;
/// The slots that a flow may try.
pub const STEPS: u32 = 64;
const QUOTA_BITS: u32 = 24;

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct Load {
    pub flows: u64,
    /// The part of its service's flows that a backend may have, in fixed point.
    pub quota: u64,
}

#[inline(always)]
pub fn of_backend(backend: BackendId) -> usize {
    backend.index()
}

#[inline(always)]
pub fn of_service(service: ServiceId) -> usize {
    MAX_BACKENDS + service.index()
}

pub fn quota(part: f64) -> u64 {
    (part * f64::from(1 << QUOTA_BITS)) as u64
}

/// Whether one more flow keeps the backend within its quota, rounded up, of `total` and that one.
#[inline(always)]
pub fn has_room(flows: u64, quota: u64, total: u64) -> bool {
    flows << QUOTA_BITS < quota.wrapping_mul(total + 1)
}
