//! `lb agent`.

use ipnet::IpNet;
use lb_common::agent::{MAX_NETWORKS, MAX_VIPS};
use lb_common::path::GUE_PORT;
use lb_daemon::agent::{self, Options};
use lb_dataplane::Unwrapping;
use lb_model::config::{InterfaceName, Prefix, XdpMode, parse_vip_prefix};
use lb_model::problem::{Kind, Problem};

use crate::console::Common;
use crate::console::parse::{network, words};

#[derive(clap::Args)]
#[command(
    after_help = "SIGINT and SIGTERM undo all changes and stop. SIGUSR2 stops, and leaves them for the next `lb agent` to adopt."
)]
pub struct Args {
    /// An interface on which the balancers' packets arrive
    #[arg(long = "iface", value_name = "IF", num_args = 1.., required = true)]
    interfaces: Vec<InterfaceName>,
    /// The address or prefix of a VIP, with no port
    #[arg(long = "vip", value_name = "ADDR", num_args = 1.., required = true, value_parser = parse_vip_prefix)]
    vips: Vec<Prefix>,
    /// A network or address of the balancers; with none, nothing is unwrapped, as suits mode l2
    #[arg(long, value_name = "CIDR", num_args = 1.., value_parser = network)]
    from: Vec<IpNet>,
    /// The services' `gue_port`
    #[arg(long, value_name = "PORT", default_value_t = GUE_PORT, requires = "from", value_parser = clap::value_parser!(u16).range(1..))]
    gue_port: u16,
    /// Where the program runs; auto falls back to the slower generic mode, with a warning
    #[arg(long, value_name = "MODE", default_value = "auto", value_parser = words::<XdpMode>())]
    xdp: XdpMode,
}

pub fn run(args: Args, common: &Common) -> Result<(), Problem> {
    let Args { mut interfaces, mut vips, from, gue_port, xdp } = args;
    vips.sort_unstable();
    vips.dedup();
    interfaces.sort_unstable();
    interfaces.dedup();
    if vips.len() > MAX_VIPS || from.len() > MAX_NETWORKS {
        let problem =
            Problem::new(format!("an agent takes up to {MAX_VIPS} VIPs and {MAX_NETWORKS} networks"));
        return Err(problem.help("give fewer, or wider networks").kind(Kind::Usage));
    }
    lb_daemon::log::start(common.json);
    let unwrapping = Unwrapping { vips, from, gue_port };
    Ok(agent::run(Options { interfaces, unwrapping, xdp_mode: xdp, pin_dir: common.pin_dir.clone() })?)
}
