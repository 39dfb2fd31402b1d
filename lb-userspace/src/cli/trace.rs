//! `lb trace`.

use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use lb_model::api::{FlowQuery, PacketVerdict, TraceQuery, TracedPacket};
use lb_model::config::parse_duration;
use lb_model::problem::{Kind, Problem, count};

use super::capture::Capture;
use super::flows::Filters;
use crate::console::Common;
use crate::console::output::{note, stream};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    filters: Filters,
    /// Also write the packets to this file, as pcapng with each verdict as a comment
    #[arg(short, long, value_name = "FILE")]
    write: Option<PathBuf>,
    /// Stop after this many packets
    #[arg(short, long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// Stop after this long, such as 10s
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    duration: Option<Duration>,
    /// The most packets a second to report from each CPU
    #[arg(long, value_name = "N", default_value_t = TraceQuery::DEFAULT_RATE)]
    rate: u32,
}

pub fn run(args: Args, common: &Common) -> Result<(), Problem> {
    let (client, FlowQuery { service, backend, client: network, .. }) =
        (common.client()?, args.filters.into());
    let query =
        TraceQuery { service, backend, client: network, rate: Some(args.rate), frames: args.write.is_some() };
    if args.write.as_deref() == Some(Path::new("-")) {
        return Err(Problem::new("the capture cannot go to standard output, which has the lines")
            .help("give -w a file, or a FIFO that tshark reads")
            .kind(Kind::Usage));
    }
    let mut lines = client.stream("trace", &query, args.duration)?;
    let mut capture = args.write.as_deref().map(Capture::create).transpose()?;
    note("tracing the packets for the VIPs; Ctrl-C stops it");
    let mut left = args.count.unwrap_or(u64::MAX);
    while left > 0
        && let Some(packets) = lines.next::<TracedPacket>()?
    {
        let mut text = String::new();
        for mut packet in packets.into_iter().take(left.try_into().unwrap_or(usize::MAX)) {
            left -= 1;
            let fate = fate(&packet);
            capture.as_mut().map(|capture| capture.add(&packet, &fate)).transpose()?;
            packet.frame = None;
            if common.json {
                writeln!(text, "{}", serde_json::to_string(&packet).unwrap_or_default()).ok();
                continue;
            }
            if packet.missed > 0 {
                writeln!(text, "({} left out)", count(packet.missed, "packet")).ok();
            }
            let time = SystemTime::UNIX_EPOCH + Duration::from_micros(packet.time_us);
            let time = humantime::format_rfc3339_micros(time).to_string();
            let time = time.split_once('T').map_or(&*time, |(_, time)| time);
            writeln!(text, "{time} {} {} len {}: {fate}", packet.interface, packet.packet, packet.length)
                .ok();
            if packet.at_limit {
                text += "(no more are shown in this second; narrow the filters, or raise --rate)\n";
            }
        }
        if !stream(&text)? {
            break;
        }
    }
    Ok(())
}

fn fate(packet: &TracedPacket) -> String {
    let backend = packet.backend.map_or_else(|| "its backend".to_owned(), |it| it.to_string());
    let reason = packet.reason.as_deref().unwrap_or_default();
    let fate = match packet.verdict {
        PacketVerdict::Forwarded => format!("forwarded to {backend}"),
        PacketVerdict::Returned => format!("returned from {backend}"),
        PacketVerdict::Split => format!("split for {backend}"),
        PacketVerdict::Passed => "passed to this host".to_owned(),
        PacketVerdict::Refused => format!("refused, {reason}"),
        PacketVerdict::Dropped => format!("dropped, {reason}"),
    };
    packet.service.as_ref().map_or_else(|| fate.clone(), |service| format!("{fate} ({service})"))
}
