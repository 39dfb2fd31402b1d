//! What keeps a network card from running XDP, or from sending what XDP forwards. Both `lb doctor` and an attach ask
//! here. Uses `net`.

pub mod abilities;
mod card;
pub mod counters;
pub mod finding;
pub mod frames;
pub mod merging;
pub mod native;
pub mod peer;
pub mod redirects;

pub use card::Nic;
