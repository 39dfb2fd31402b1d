//! `lb table`.

use std::path::{Path, PathBuf};

use lb_model::api::{TableQuery, TableReport};
use lb_model::config;
use lb_model::plan::Recipe;
use lb_model::problem::Problem;

use crate::console::Common;
use crate::console::output::columns;

#[derive(clap::Args)]
pub struct Args {
    /// The service, by name or VIP; needed if there are several
    #[arg(long, value_name = "NAME")]
    service: Option<String>,
    /// Build it from this file, as if all backends were up; needs no daemon and no root
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

pub fn run(args: Args, common: &Common) -> Result<(), Problem> {
    let report = match &args.config {
        Some(path) => offline(path, args.service.as_deref())?,
        None => common.client()?.get("table", &TableQuery { service: args.service })?,
    };
    common.output().report(&report, text)
}

fn offline(path: &Path, selector: Option<&str>) -> Result<TableReport, Problem> {
    let config = config::read(path)?;
    let service = config.select_or_only(selector)?;
    Ok(TableReport::new(service.name.clone(), &Recipe::as_configured(service, &config.hash_key).build()?))
}

fn text(table: &TableReport) -> String {
    let heading =
        format!("service {}: {} slots, digest {}\n", table.service, table.slots.len(), table.digest);
    if table.slots.is_empty() {
        return heading + "  no backend can take new flows";
    }
    let mut counts = vec![0_u32; table.backends.len()];
    for &owner in &table.slots {
        counts.get_mut(usize::from(owner)).into_iter().for_each(|count| *count += 1);
    }
    let row = |(name, slots): (&String, u32)| {
        vec![
            name.clone(),
            slots.to_string(),
            format!("{:.2}%", f64::from(slots) * 100.0 / table.slots.len() as f64),
        ]
    };
    heading + &columns(&["BACKEND", ">SLOTS", ">SHARE"], table.backends.iter().zip(counts).map(row))
}
