//! `lb deny`.

use std::time::Duration;

use lb_model::api::{DenyList, DenyRequest};
use lb_model::config::{Prefix, parse_duration};
use lb_model::problem::{Problem, escaped};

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
    },
    /// End what `lb deny add` began
    Remove {
        /// As it was added
        #[arg(value_name = "CIDR", required = true)]
        prefixes: Vec<Prefix>,
    },
    /// List the sources that reach no VIP
    List,
}

pub fn run(verb: Verb, common: &Common) -> Result<(), Problem> {
    let (client, output) = (common.client()?, common.output());
    match verb {
        Verb::Add { prefixes, duration } => {
            let seconds = duration.map(|it| it.as_secs_f64().ceil() as u64);
            output.receipt(&client.post("deny/add", &DenyRequest { prefixes, seconds })?)
        }
        Verb::Remove { prefixes } => {
            output.receipt(&client.post("deny/remove", &DenyRequest { prefixes, seconds: None })?)
        }
        Verb::List => output.report(&client.get("deny", &())?, text),
    }
}

fn text(DenyList { config, commands, file }: &DenyList) -> String {
    let mut all: Vec<_> = config.iter().map(|prefix| format!("{prefix}: in the config")).collect();
    all.extend(commands.iter().map(|it| format!("{}: by command{}", it.prefix, it.end())));
    all.extend(
        file.iter().map(|it| format!("{} listed in {}", it.prefixes, escaped(&it.path.to_string_lossy()))),
    );
    if all.is_empty() { "no source is denied".into() } else { lines(all, "") }
}
