//! `lb flows` and `lb flows kill`.

use std::fmt::Write;
use std::time::Duration;

use ipnet::IpNet;
use lb_model::api::{FlowQuery, FlowReport, KillFlows, KillReport};
use lb_model::config::{BackendSelector, parse_duration};
use lb_model::problem::{Problem, count};

use crate::console::Common;
use crate::console::output::{lines, note, stream, warn};
use crate::console::parse::network;

/// Those that `lb trace` has too.
#[derive(clap::Args)]
pub struct Filters {
    /// Only this service, by name or VIP
    #[arg(long, value_name = "NAME")]
    service: Option<String>,
    /// Only this backend, by address or name
    #[arg(long, value_name = "ADDR")]
    backend: Option<BackendSelector>,
    /// Only this client, or the clients in this network
    #[arg(long, value_name = "CIDR", value_parser = network)]
    client: Option<IpNet>,
}

impl From<Filters> for FlowQuery {
    fn from(Filters { service, backend, client }: Filters) -> Self {
        Self { service, backend, client, ..Self::default() }
    }
}

#[derive(clap::Args)]
struct FlowFilters {
    #[command(flatten)]
    filters: Filters,
    /// Only flows from this port
    #[arg(long, value_name = "PORT")]
    client_port: Option<u16>,
    /// Only flows that have been silent for this long, such as 10m
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    idle: Option<Duration>,
}

impl From<FlowFilters> for FlowQuery {
    fn from(FlowFilters { filters, client_port, idle }: FlowFilters) -> Self {
        Self { client_port, idle_seconds: idle.map(|it| it.as_secs_f64().ceil() as u64), ..filters.into() }
    }
}

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub struct Args {
    #[command(subcommand)]
    verb: Option<Verb>,
    #[command(flatten)]
    filters: FlowFilters,
    /// Sort by the time since each flow's last packet
    #[arg(long, value_name = "ORDER")]
    sort: Option<Order>,
}

#[derive(clap::Subcommand)]
enum Verb {
    /// End the flows that `lb flows` lists with the same filters
    Kill {
        #[command(flatten)]
        filters: FlowFilters,
        /// With no filter, end every flow
        #[arg(long)]
        all: bool,
    },
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Order {
    /// The longest silent first
    Idle,
    /// The most recently active first
    Active,
}

pub fn run(args: Args, common: &Common) -> Result<(), Problem> {
    let Some(Verb::Kill { filters, all }) = args.verb else {
        return list(&args.filters.into(), args.sort, common);
    };
    let report: KillReport = common.client()?.post("flows/kill", &KillFlows::new(filters.into(), all))?;
    warn(&report.receipt.warnings);
    common.output().report(&report, |it| {
        if it.killed == 0 { "no flow matches".into() } else { lines(&it.receipt.changes, "") }
    })
}

fn list(query: &FlowQuery, order: Option<Order>, common: &Common) -> Result<(), Problem> {
    let client = common.client()?;
    let (mut lines, mut total, mut held) = (client.stream("flows", query, None)?, 0, Vec::new());
    while let Some(mut flows) = lines.next::<FlowReport>()? {
        if order.is_some() {
            held.append(&mut flows);
        } else if !print(&flows, &mut total, common.json)? {
            return Ok(());
        }
    }
    held.sort_by_key(|flow| {
        if order == Some(Order::Idle) { u32::MAX - flow.idle_seconds } else { flow.idle_seconds }
    });
    for flows in held.chunks(1000) {
        if !print(flows, &mut total, common.json)? {
            return Ok(());
        }
    }
    if !common.json {
        note(count(total, "flow"));
    }
    Ok(())
}

fn row(text: &mut String, [service, protocol, client, vip, backend, idle, state]: [&str; 7]) {
    writeln!(text, "{service:<10} {protocol:<5} {client:<21} {vip:<19} {backend:<15} {idle:>6} {state}").ok();
}

/// As one word.
fn span(seconds: u32) -> String {
    match seconds {
        0..60 => format!("{seconds}s"),
        60..3600 => format!("{}m{:02}s", seconds / 60, seconds % 60),
        _ => format!("{}h{:02}m", seconds / 3600, seconds / 60 % 60),
    }
}

/// Returns whether there is still a reader.
fn print(flows: &[FlowReport], total: &mut u64, is_json: bool) -> Result<bool, Problem> {
    let mut text = String::new();
    for flow in flows {
        if is_json {
            writeln!(text, "{}", serde_json::to_string(flow).unwrap_or_default()).ok();
            continue;
        }
        if *total == 0 {
            row(&mut text, ["SERVICE", "PROTO", "CLIENT", "VIP", "BACKEND", "IDLE", "STATE"]);
        }
        *total += 1;
        let state = match flow.nat_source {
            Some(source) => format!("{}, from {source}", flow.state),
            None if flow.follows_table => flow.state.clone(),
            None => format!("{}, off table", flow.state),
        };
        let ([client, vip], backend) =
            ([flow.client, flow.vip].map(|it| it.to_string()), flow.backend.to_string());
        row(
            &mut text,
            [
                flow.service.as_str(),
                &flow.protocol,
                &client,
                &vip,
                &backend,
                &span(flow.idle_seconds),
                &state,
            ],
        );
    }
    stream(&text)
}
