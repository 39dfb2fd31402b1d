//! `lb flows`.

use std::fmt::Write;

use ipnet::IpNet;
use lb_model::api::{FlowQuery, FlowReport};
use lb_model::config::BackendAddress;
use lb_model::problem::{Problem, count};

use crate::console::Common;
use crate::console::output::{note, stream};
use crate::console::parse::network;

#[derive(clap::Args)]
pub struct Filters {
    /// Only this service, by name or VIP
    #[arg(long, value_name = "NAME")]
    service: Option<String>,
    /// Only this backend
    #[arg(long, value_name = "ADDR")]
    backend: Option<BackendAddress>,
    /// Only this client, or the clients in this network
    #[arg(long, value_name = "CIDR", value_parser = network)]
    client: Option<IpNet>,
}

impl From<Filters> for FlowQuery {
    fn from(Filters { service, backend, client }: Filters) -> Self {
        Self { service, backend, client }
    }
}

fn row(text: &mut String, [service, protocol, client, vip, backend, state]: [&str; 6]) {
    writeln!(text, "{service:<10} {protocol:<5} {client:<21} {vip:<19} {backend:<15} {state}").ok();
}

pub fn run(filters: Filters, common: &Common) -> Result<(), Problem> {
    let client = common.client()?;
    let (mut lines, mut total) = (client.stream("flows", &FlowQuery::from(filters), None)?, 0_u64);
    while let Some(flows) = lines.next::<FlowReport>()? {
        let mut text = String::new();
        for flow in flows {
            if common.json {
                writeln!(text, "{}", serde_json::to_string(&flow).unwrap_or_default()).ok();
                continue;
            }
            if total == 0 {
                row(&mut text, ["SERVICE", "PROTO", "CLIENT", "VIP", "BACKEND", "STATE"]);
            }
            total += 1;
            let state = match flow.nat_source {
                Some(source) => format!("{}, from {source}", flow.state),
                None if flow.follows_table => flow.state,
                None => flow.state + ", off table",
            };
            let [client, vip] = [flow.client, flow.vip].map(|it| it.to_string());
            row(
                &mut text,
                [flow.service.as_str(), &flow.protocol, &client, &vip, &flow.backend.to_string(), &state],
            );
        }
        if !stream(&text)? {
            return Ok(());
        }
    }
    if !common.json {
        note(count(total, "flow"));
    }
    Ok(())
}
