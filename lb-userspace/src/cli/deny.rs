//! `lb deny`.

use std::time::Duration;

use lb_model::api::{DenyList, DenyRequest, DenyVerb, Edit};
use lb_model::config::{Prefix, parse_duration};
use lb_model::problem::{Problem, escaped};
use lb_sources::etcd::Access;

use super::route::Route;
use crate::console::Common;
use crate::console::output::lines;

#[derive(clap::Subcommand)]
pub enum Verb {
    /// Drop these sources' packets to every VIP, those of open flows too
    Add {
        /// Such as 192.0.2.0/24, or a single address
        #[arg(value_name = "CIDR", required = true)]
        prefixes: Vec<Prefix>,
        /// End it after this long, such as 10m [default: never]
        #[arg(long = "for", value_name = "D", value_parser = parse_duration)]
        duration: Option<Duration>,
        #[command(flatten)]
        etcd: Access,
    },
    /// End what `lb deny add` began
    Remove {
        /// As it was added
        #[arg(value_name = "CIDR", required = true)]
        prefixes: Vec<Prefix>,
        #[command(flatten)]
        etcd: Access,
    },
    /// List the sources that reach no VIP
    List,
}

pub fn run(verb: Verb, common: &Common) -> Result<(), Problem> {
    let (edit, etcd) = match verb {
        Verb::Add { prefixes, duration, etcd } => {
            let seconds = duration.map(|it| it.as_secs_f64().ceil() as u64);
            (Edit::Deny(DenyVerb::Add, DenyRequest { prefixes, seconds }), etcd)
        }
        Verb::Remove { prefixes, etcd } => {
            (Edit::Deny(DenyVerb::Remove, DenyRequest { prefixes, seconds: None }), etcd)
        }
        Verb::List => return common.output().report(&common.client()?.get("deny", &())?, text),
    };
    common.output().receipt(&Route::new(&etcd, common)?.edit(&edit)?)
}

fn text(DenyList { config, commands, file }: &DenyList) -> String {
    let mut all: Vec<_> = config.iter().map(|prefix| format!("{prefix}: in the config")).collect();
    all.extend(commands.iter().map(|it| format!("{}: by command{}", it.prefix, it.end())));
    all.extend(
        file.iter().map(|it| format!("{} listed in {}", it.prefixes, escaped(&it.path.to_string_lossy()))),
    );
    if all.is_empty() { "no source is denied".into() } else { lines(all, "") }
}
