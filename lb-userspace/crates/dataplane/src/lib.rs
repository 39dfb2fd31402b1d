//! The only crate that touches maps, programs and links: loading, pins, the writer and the flow tables.
//!
//! It may use `lb-model`, and `lb-host` to describe the interfaces that it attaches to.

mod adopt;
pub mod bench;
mod clock;
mod cpus;
mod drop_log;
mod flow_counts;
mod flows;
mod histogram;
mod histories;
mod inspect;
mod journal;
mod labels;
mod links;
mod listing;
mod loads;
mod mapped;
mod maps;
mod migrate;
mod nat;
mod object;
mod pins;
mod placement;
mod program;
mod queues;
mod recycle;
mod resize;
mod ring;
mod start;
mod sweep;
pub mod sys;
mod tables;
mod tap;
mod unwrapping;
mod vip_map;
mod writer;

pub use clock::Clock;
pub use cpus::{Cpus, Totals};
pub use flow_counts::FlowCounts;
pub use histogram::{BOUNDS, Histogram};
pub use inspect::Explanation;
pub use journal::{Deed, Journal};
pub use links::{Attachment, Links};
pub use listing::ListedFlow;
pub use mapped::Mapped;
pub use maps::Maps;
pub use pins::{Pins, Role};
pub use placement::{Generation, Placed, PlacedBackend, Placement};
pub use program::Program;
pub use ring::Ring;
pub use start::DataPath;
pub use sweep::{Sweep, Swept};
pub use tap::Tap;
pub use unwrapping::{Unwrapper, Unwrapping};
pub use writer::Writer;
