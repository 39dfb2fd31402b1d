//! `lb service`.

use lb_model::api::{AddService, RemoveService};
use lb_model::config::{Mode, ServiceName, Vip};
use lb_model::problem::Problem;
use lb_table::Algorithm;

use crate::console::Common;
use crate::console::parse::words;

#[derive(clap::Subcommand)]
pub enum Verb {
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
    },
    /// Remove a service, which ends its flows
    Remove {
        /// Its name or VIP
        name: String,
    },
}

pub fn run(verb: Verb, common: &Common) -> Result<(), Problem> {
    let client = common.client()?;
    common.output().receipt(&match verb {
        Verb::Add { name, vips, mode, algorithm } => {
            client.post("service/add", &AddService { name, vips, mode, algorithm })?
        }
        Verb::Remove { name } => client.post("service/remove", &RemoveService { service: name })?,
    })
}
