//! The API's requests and answers. Fields may be added, and never change or go. Uses `config`, `plan` and `fleet`.

mod access;
mod discovery;
mod events;
mod fleet;
mod programs;
mod repairs;
mod reports;
mod requests;
mod streams;
mod sync;

pub use access::*;
pub use discovery::*;
pub use events::*;
pub use fleet::*;
pub use programs::*;
pub use repairs::*;
pub use reports::*;
pub use requests::*;
pub use streams::*;
pub use sync::*;
