//! `lb run` and `lb detach`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use lb_daemon::api::ControlSocket;
use lb_daemon::{Capability, ClusterAccess, Follower, Options, Source};
use lb_dataplane::sharing::{CallerSlot, Sharing};
use lb_host::programs::{Account, Programs};
use lb_model::config::{
    AddressPool, AddressRange, Announce, Backend, BackendAddress, Config, InterfaceName, Kubernetes, Mode,
    Service, Vip, XdpMode,
};
use lb_model::problem::Problem;
use lb_sources::etcd::Access;
use lb_table::Algorithm;

use crate::console::Common;
use crate::console::parse::words;

#[derive(clap::Args)]
#[command(
    after_help = "SIGINT and SIGTERM detach and stop. SIGUSR2 stops, and leaves the data path forwarding for the next \
                        `lb run` to adopt. SIGHUP reloads."
)]
#[command(group = clap::ArgGroup::new("services").args(["vips", "pools"]))]
#[command(group = clap::ArgGroup::new("fleet").args(["etcd", "kubernetes"]))]
#[expect(clippy::struct_excessive_bools, reason = "each is a flag")]
pub struct Args {
    /// An interface to attach to; replaces the config file's
    #[arg(long = "iface", value_name = "IF", num_args = 1.., required_unless_present = "config")]
    interfaces: Vec<InterfaceName>,
    /// The config file
    #[arg(long, value_name = "FILE", conflicts_with_all = ["vips", "backends", "mode", "algorithm", "announce", "pools"])]
    config: Option<PathBuf>,
    /// A VIP of the service named "default", such as 203.0.113.10:80 or 203.0.113.10:53/udp
    #[arg(long = "vip", value_name = "VIP", conflicts_with = "fleet")]
    vips: Vec<Vip>,
    /// A backend of that service
    #[arg(long = "backend", value_name = "ADDR", num_args = 1.., requires = "vips")]
    backends: Vec<BackendAddress>,
    /// How packets get to its backends [default: l2]
    #[arg(long, requires = "services", value_parser = words::<Mode>())]
    mode: Option<Mode>,
    /// How its lookup table is built [default: maglev]
    #[arg(long, requires = "services", value_parser = words::<Algorithm>())]
    algorithm: Option<Algorithm>,
    /// How traffic for the VIPs is drawn to this host [default: address]
    #[arg(long, value_name = "HOW", value_parser = words::<Announce>())]
    announce: Option<Announce>,
    /// Where the program runs; auto falls back to the slower generic mode, with a warning
    #[arg(long, value_name = "MODE", default_value = "auto", value_parser = words::<XdpMode>())]
    xdp: XdpMode,
    /// Do not attach: be called by the XDP program that is, from this slot of its pinned program array
    #[arg(long, value_name = "PINNED_ARRAY:INDEX", conflicts_with = "xdp")]
    into: Option<CallerSlot>,
    /// Hand the packets that are not ours to this pinned XDP program, instead of the host
    #[arg(long, value_name = "PINNED_PROGRAM")]
    next: Option<PathBuf>,
    /// Drop the stored changes made by command, except drains
    #[arg(long)]
    reset: bool,
    /// Start even if that drops services that came from a config file, etcd or Kubernetes
    #[arg(long)]
    replace_services: bool,
    /// A group whose members may control the daemon
    #[arg(long, value_name = "GROUP", env = "LB_SOCKET_GROUP")]
    socket_group: Option<String>,
    /// Let exec checks and notify run the programs in this folder, and no others
    #[arg(long, value_name = "DIR")]
    allow_exec: Option<PathBuf>,
    /// The user that those programs run as [default: nobody]
    #[arg(long, value_name = "USER", requires = "allow_exec")]
    exec_user: Option<String>,
    /// Also log each packet that the data path drops, which slows it
    #[arg(long)]
    log_drops: bool,
    /// Serve a status page, Prometheus metrics, /healthz and /readyz here, such as 127.0.0.1:9464
    #[arg(long, value_name = "ADDR:PORT", value_parser = listening_address)]
    metrics: Option<SocketAddr>,
    #[command(flatten)]
    etcd: Access,
    /// What the fleet calls this node [default: the host's name]
    #[arg(long, value_name = "NAME", requires = "fleet", help_heading = "Fleet")]
    node_name: Option<String>,
    /// Serve a Kubernetes cluster's Services of type `LoadBalancer`
    #[arg(long, help_heading = "Kubernetes")]
    kubernetes: bool,
    /// How to reach it [default: $KUBECONFIG, ~/.kube/config, or the pod's `ServiceAccount`]
    #[arg(long, value_name = "FILE", requires = "kubernetes", help_heading = "Kubernetes")]
    kubeconfig: Option<PathBuf>,
    /// Addresses to give to its Services, such as 203.0.113.0/28 or 203.0.113.10-203.0.113.50
    #[arg(long = "pool", value_name = "ADDRESSES", num_args = 1.., requires = "kubernetes", help_heading = "Kubernetes")]
    pools: Vec<AddressRange>,
}

fn listening_address(text: &str) -> Result<SocketAddr, Problem> {
    let help = "write it as 127.0.0.1:9464, or as [::]:9464 for every address";
    text.trim().parse().map_err(|_| Problem::new("this is not an address with a port").help(help))
}

/// Call it before any thread starts, since each has capabilities of its own.
fn programs(args: &Args) -> Result<Option<Arc<Programs>>, Problem> {
    let Some(folder) = &args.allow_exec else {
        Capability::give_up(Capability::FOR_PROGRAMS);
        return Ok(None);
    };
    let account = Account::named(args.exec_user.as_deref())?;
    if !account.is_current() {
        lb_daemon::require("run --allow-exec", Capability::FOR_PROGRAMS)?;
    }
    Ok(Some(Arc::new(Programs::new(folder, account)?)))
}

pub fn run(args: Args, common: &Common) -> Result<(), Problem> {
    let programs = programs(&args)?;
    let source = if let Some(path) = args.config {
        Source::File(path, args.interfaces)
    } else {
        let service = Service {
            mode: args.mode.unwrap_or_default(),
            algorithm: args.algorithm.unwrap_or_default(),
            backends: args.backends.into_iter().map(Backend::new).collect(),
            ..Service::new("default".parse()?, args.vips)
        };
        let services = if service.vips.is_empty() { Vec::new() } else { vec![service] };
        let announce = args.announce.unwrap_or_default();
        let kubernetes = (!args.pools.is_empty()).then(|| Kubernetes {
            mode: args.mode.unwrap_or_default(),
            algorithm: args.algorithm.unwrap_or_default(),
            ..Kubernetes::new(vec![AddressPool::new(args.pools)])
        });
        Source::Flags(Box::new(Config {
            interfaces: args.interfaces,
            announce,
            kubernetes,
            services,
            ..Config::default()
        }))
    };
    let name = args
        .node_name
        .unwrap_or_else(|| nix::unistd::gethostname().unwrap_or_default().to_string_lossy().into());
    lb_daemon::log::start(common.json);
    Ok(lb_daemon::run(Options {
        source,
        places: common.places(),
        xdp_mode: args.xdp,
        sharing: Sharing { into: args.into, next: args.next },
        socket_group: args.socket_group.as_deref().map(ControlSocket::group).transpose()?,
        reset: args.reset,
        replace_services: args.replace_services,
        logs_drops: args.log_drops,
        metrics: args.metrics,
        programs,
        cluster: args
            .kubernetes
            .then(|| ClusterAccess { kubeconfig: args.kubeconfig, node_name: name.clone() }),
        follower: args.etcd.etcd()?.map(|etcd| Follower::new(etcd, name).into()),
    })?)
}

pub fn detach(common: &Common) -> Result<(), Problem> {
    lb_daemon::require("detach", &[Capability::NET_ADMIN, Capability::BPF])?;
    let had_pins = lb_dataplane::Pins::role_in(&common.pin_dir).is_some();
    let interfaces = lb_daemon::detach(&common.places())?;
    common.output().report(
        &serde_json::json!({ "changed": had_pins || !interfaces.is_empty(), "detached": interfaces }),
        |_| match interfaces.as_slice() {
            [] => format!("nothing is attached from {}", common.pin_dir.display()),
            names => format!("detached from {}", names.join(", ")),
        },
    )
}
