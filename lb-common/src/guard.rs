//! The deny and allow lists, and each service's limit on a client's new flows.

use bytemuck::{Pod, Zeroable};

use crate::client_rate::{BUCKETS, Bucket, OFFENDERS, Offender, Rate};
use crate::service::SERVICE_IDS;
use crate::trie::{Node, Roots};

/// Room for the tries of all lists.
pub const NODES: usize = 1 << 19;

/// The values in those tries.
pub const ALLOWED: u16 = 0;
pub const DENIED: u16 = 1;
/// The service has `clients`, and none of those prefixes has the address.
pub const NOT_A_CLIENT: u16 = 2;

/// With all zeros, the service takes every client.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct ServiceRules {
    /// Its `deny` and its `clients`, in one trie.
    pub lists: Roots,
    pub rate: Rate,
}

/// It is replaced whole.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Rules {
    /// The sources that reach no VIP.
    pub denied: Roots,
    pub padding: [u64; 7],
    pub services: [ServiceRules; SERVICE_IDS],
    pub nodes: [Node; NODES],
}

/// Two sets of rules, of which the VIP map names the one in use, and what the clients have used up.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Guards {
    pub sides: [Rules; 2],
    pub buckets: [Bucket; BUCKETS],
    pub offenders: [Offender; OFFENDERS],
}
