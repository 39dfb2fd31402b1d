//! `lb service`.

use lb_model::api::{AddService, Edit, RemoveService};
use lb_model::config::{Mode, ServiceName, Vip};
use lb_model::problem::Problem;
use lb_sources::etcd::Access;
use lb_table::Algorithm;

use super::route::Route;
use crate::console::Common;
use crate::console::parse::words;

#[derive(clap::Subcommand)]
pub enum Verb {
    /// List the services, one a line
    List,
    /// Add a service, with no backends yet
    Add {
        name: ServiceName,
        /// Such as 203.0.113.10:80 or 203.0.113.10:53/udp; several share one pool
        #[arg(value_name = "VIP", required = true)]
        vips: Vec<Vip>,
        /// How packets get to its backends
        #[arg(long, default_value = "l2", value_parser = words::<Mode>())]
        mode: Mode,
        /// How its lookup table is built
        #[arg(long, default_value = "maglev", value_parser = words::<Algorithm>())]
        algorithm: Algorithm,
        #[command(flatten)]
        etcd: Access,
    },
    /// Remove a service, which ends its flows
    Remove {
        /// Its name or VIP
        name: String,
        #[command(flatten)]
        etcd: Access,
    },
}

pub fn run(verb: Verb, common: &Common) -> Result<(), Problem> {
    let (edit, etcd) = match verb {
        Verb::List => return super::lists::services(common),
        Verb::Add { name, vips, mode, algorithm, etcd } => {
            (Edit::AddService(AddService { name, vips, mode, algorithm }), etcd)
        }
        Verb::Remove { name, etcd } => (Edit::RemoveService(RemoveService { service: name }), etcd),
    };
    common.output().receipt(&Route::new(&etcd, common)?.edit(&edit)?)
}
