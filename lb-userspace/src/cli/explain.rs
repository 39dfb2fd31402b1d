//! `lb explain`.

use std::net::SocketAddr;

use lb_model::api::{ExplainQuery, Explanation};
use lb_model::config::{BackendAddress, ServiceName, Vip};
use lb_model::problem::Problem;

use crate::console::Common;

#[derive(clap::Args)]
pub struct Args {
    /// The client's address and port
    #[arg(value_name = "SRC:PORT", value_parser = source)]
    source: SocketAddr,
    /// Such as 203.0.113.10:80 or 203.0.113.10:53/udp, or the name of a service
    #[arg(value_name = "VIP", value_parser = vip_or_name)]
    vip: String,
    /// Also list the flow's first N distinct backends: where it would go as each one fails
    #[arg(long, value_name = "N")]
    owners: Option<u8>,
}

fn source(text: &str) -> Result<SocketAddr, Problem> {
    let help = "write it as 198.51.100.7:40000 or [2001:db8::7]:40000";
    text.trim().parse().map_err(|_| Problem::new("this is not an address with a port").help(help))
}

fn vip_or_name(text: &str) -> Result<String, Problem> {
    if text.parse::<ServiceName>().is_ok() && text.parse::<std::net::IpAddr>().is_err() {
        return Ok(text.into());
    }
    text.parse::<Vip>().map(|vip| vip.to_string())
}

pub fn run(args: &Args, common: &Common) -> Result<(), Problem> {
    let explanation = common
        .client()?
        .get("explain", &ExplainQuery { source: args.source, vip: args.vip.clone(), owners: args.owners })?;
    common.output().report(&explanation, |it: &Explanation| {
        let name =
            |backend: Option<BackendAddress>| backend.map_or_else(|| "none".to_owned(), |it| it.to_string());
        let flow = it.flow.as_ref().map_or_else(
            || "not tracked".into(),
            |flow| {
                let source = flow.nat_source.map(|source| format!(", from {source}")).unwrap_or_default();
                let synced = match flow.synced {
                    Some(true) => "; synced with the peers",
                    Some(false) => "; not sent to the peers",
                    None => "",
                };
                format!("{}, with {}{source}{synced}", flow.state, flow.backend)
            },
        );
        let owners = it.owners.as_ref().map_or_else(String::new, |owners| {
            let names: Vec<_> = owners.iter().map(ToString::to_string).collect();
            format!("\nowners   {}", if names.is_empty() { name(None) } else { names.join(", then ") })
        });
        let vip = it
            .vip
            .filter(|vip| vip.to_string() != args.vip)
            .map(|vip| format!(", at {vip}"))
            .unwrap_or_default();
        let named = it.backend_name.as_ref().map(|name| format!(" ({name})")).unwrap_or_default();
        let source =
            it.discovered_from.as_ref().map(|from| format!("\nfound    in {from}")).unwrap_or_default();
        format!(
            "service  {}{vip}\nslot     {}, owned by {}\nflow     {flow}\nbackend  {}{named}: {}{source}{owners}",
            it.service,
            it.slot,
            name(it.slot_owner),
            name(it.backend),
            it.why
        )
    })
}
