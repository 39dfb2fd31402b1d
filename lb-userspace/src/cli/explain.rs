//! `lb explain`.

use std::net::SocketAddr;

use super::Common;
use crate::api::{ExplainQuery, Explanation};
use crate::config::{BackendAddress, Vip};
use crate::problem::Problem;

#[derive(clap::Args)]
pub struct Args {
    /// The client's address and port
    #[arg(value_name = "SRC:PORT", value_parser = source)]
    source: SocketAddr,
    /// Such as 203.0.113.10:80 or 203.0.113.10:53/udp
    vip: Vip,
}

fn source(text: &str) -> Result<SocketAddr, Problem> {
    let help = "write it as 198.51.100.7:40000 or [2001:db8::7]:40000";
    text.trim().parse().map_err(|_| Problem::new("this is not an address with a port").help(help))
}

pub fn run(args: &Args, common: &Common) -> Result<(), Problem> {
    let explanation =
        common.client()?.get("explain", &ExplainQuery { source: args.source, vip: args.vip })?;
    common.output().report(&explanation, |it: &Explanation| {
        let name =
            |backend: Option<BackendAddress>| backend.map_or_else(|| "none".to_owned(), |it| it.to_string());
        let flow = it.flow.as_ref().map_or_else(
            || "not tracked".into(),
            |flow| {
                let source = flow.nat_source.map(|source| format!(", from {source}")).unwrap_or_default();
                format!("{}, with {}{source}", flow.state, flow.backend)
            },
        );
        format!(
            "service  {}\nslot     {}, owned by {}\nflow     {flow}\nbackend  {}: {}",
            it.service,
            it.slot,
            name(it.slot_owner),
            name(it.backend),
            it.why
        )
    })
}
