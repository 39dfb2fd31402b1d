//! The only module that touches maps, programs and links.

mod adopt;
mod catalog;
mod census;
mod flows;
mod inspect;
mod journal;
mod labels;
mod links;
mod loads;
mod mapped;
mod maps;
mod nat;
mod pins;
mod program;
mod recycle;
mod resize;
mod start;
mod sweep;
pub mod sys;
mod tables;
mod unwrapping;
mod writer;

pub use adopt::{AdoptedBackend, AdoptedService};
pub use census::{Census, FlowCount};
pub use inspect::{Explanation, Totals};
pub use journal::{Deed, Journal};
pub use links::{Attachment, Links};
pub use mapped::Mapped;
pub use maps::Maps;
pub use pins::{Pins, Role};
pub use program::{Clock, LoadOptions, Program};
pub use start::DataPath;
pub use sweep::{Sweep, Swept};
pub use unwrapping::Unwrapping;
pub use writer::{Placed, PlacedBackend, Writer};
