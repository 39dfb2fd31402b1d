//! Decides what the data path should hold. Uses `config`, `hop`, `reason` and `trie`.

mod adopted;
mod drain;
mod guard;
mod member;
mod nat;
mod picking;
mod planner;
mod pool;
mod pools;
mod port_shares;
mod recipe;
mod selection;
mod service;
#[cfg(test)]
mod tests;

pub use self::adopted::{AdoptedBackend, AdoptedService};
pub use self::drain::{Drain, DrainCount};
pub use self::guard::GuardPlan;
pub use self::member::{Exclusion, Health, Member, Recheck, RecheckResult};
pub use self::nat::{FamilyPlan, HostPorts, NatPlan, OwnAddress};
pub use self::picking::Picking;
pub use self::planner::{Plan, Planner};
pub use self::pool::{MemberId, Pool, PoolKey};
pub use self::pools::Pools;
pub use self::port_shares::{Claim, PortShares};
pub use self::recipe::{Past, Recipe};
pub use self::selection::{Selection, Tier};
pub use self::service::{BackendPlan, ServicePlan, flaw, overhead, own_host_flaw, reach_for};
