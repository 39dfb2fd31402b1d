//! `lb config import`: reads what keepalived or ipvsadm would give IPVS, and writes the nearest config.

use std::net::IpAddr;
use std::path::{Path, PathBuf};

use lb_model::config::{self, Announce, Config, InterfaceName, Mode, Service, parse_ip};
use lb_model::problem::{Kind, Problem, count};
use lb_sources::import::notes::{Change, Effect, Note, Notes};
use lb_sources::import::{convert, ipvsadm, keepalived, source};
use serde::Serialize;

use crate::console::{Common, lines, note, warn};

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    /// A keepalived.conf, with the files that it includes
    Keepalived,
    /// What `ipvsadm-save -n` prints
    Ipvsadm,
}

#[derive(clap::Args)]
#[command(
    after_help = "The config goes to stdout. Each line that is not carried over as it is goes to stderr."
)]
pub struct Args {
    /// What the file is
    #[arg(ignore_case = true)]
    format: Format,
    /// The file, or - for standard input
    file: PathBuf,
    /// Make these changes of meaning
    #[arg(long, value_name = "CHANGE", value_delimiter = ',', ignore_case = true)]
    accept: Vec<Change>,
    /// An interface for the config to attach to [default: those on which VRRP holds a VIP]
    #[arg(long = "iface", value_name = "IF")]
    interfaces: Vec<InterfaceName>,
    /// This host's address on the backends' link, for a server that is given as 127.0.0.1 or as the VIP
    #[arg(long = "own-address", value_name = "ADDR", value_parser = parse_ip)]
    own_addresses: Vec<IpAddr>,
    /// Decides keepalived's conditional lines, which start with @; keepalived takes the host's name
    #[arg(long, value_name = "ID")]
    config_id: Option<String>,
}

/// What matters most comes last, where a terminal leaves it in view.
const HEADINGS: [(Effect, &str); 3] = [
    (Effect::Stays, "not about balancing"),
    (Effect::Ignored, "read as keepalived and IPVS read it, which may not be what was meant"),
    (Effect::Changed, "not carried over as written"),
];

#[derive(Serialize)]
struct Report {
    config: String,
    services: usize,
    backends: usize,
    not_carried_over: Vec<Note>,
    warnings: Vec<String>,
}

pub fn run(args: &Args, common: &Common) -> Result<(), Problem> {
    let mut notes = Notes::default();
    let mut setup = match (args.format, args.config_id.as_deref()) {
        (Format::Keepalived, id) => keepalived::read(&args.file, id, &mut notes)?,
        (Format::Ipvsadm, None) => ipvsadm::read(&args.file, &mut notes)?,
        (Format::Ipvsadm, Some(_)) => {
            return Err(Problem::new("--config-id is only for keepalived")
                .help("leave it out")
                .kind(Kind::Usage));
        }
    };
    setup.own_addresses.splice(..0, args.own_addresses.iter().copied());
    let mut config = convert::config(&setup, &args.accept, &mut notes)?;
    if !args.interfaces.is_empty() {
        config.interfaces.clone_from(&args.interfaces);
    }
    config.validate()?;
    let text = config.to_string();
    config::parse(&text, Path::new("the converted config"))?;
    notes.require_consent(&args.accept)?;

    let not_carried_over = notes.in_order();
    for (effect, heading) in HEADINGS {
        let list = lines(not_carried_over.iter().filter(|it| it.effect() == effect), "  ");
        if !list.is_empty() {
            note(format_args!("{heading}:\n{}", list.trim_end()));
        }
    }
    if config.services.is_empty() {
        let problem =
            Problem::new(format!("{} has no virtual server that lb can take", source::name(&args.file)));
        return Err(
            problem.help("give the file that has the TCP or UDP virtual servers, with their addresses")
        );
    }
    let report = Report {
        config: text,
        services: config.services.len(),
        backends: config.services.iter().map(|service| service.backends.len()).sum(),
        not_carried_over,
        warnings: warnings(&config, &setup.own_addresses),
    };
    warn(&report.warnings);
    common.output().report(&report, |report| report.config.clone())?;
    note(format_args!(
        "converted {} with {}",
        count(report.services, "service"),
        count(report.backends, "backend")
    ));
    Ok(())
}

fn warnings(config: &Config, own_addresses: &[IpAddr]) -> Vec<String> {
    let (services, mut warnings) = (&config.services, Vec::new());
    let mut add = |warning: &str| warnings.push(warning.to_owned());
    if config.interfaces.is_empty() {
        add("the config names no interface; give --iface here, or to `lb run`");
    } else if config.translates() {
        add("for NAT, `interfaces` must also list those that lead to the backends");
    }
    if services.iter().any(|service| service.mode == Mode::Nat) {
        add("in mode \"nat\", the backends must go on routing their replies through this host");
    }
    if config.announce == Announce::Address {
        add("lb will hold the VIPs itself; if VRRP or another node holds them, set announce = \"none\"");
    }
    let is_own_backend = services
        .iter()
        .flat_map(|it| &it.backends)
        .any(|it| !it.backup && own_addresses.contains(&it.address.ip));
    if is_own_backend && config.peers.is_empty() {
        add("this host is its own backend; if another balancer is a backend too, list both in `peers`");
    }
    if services.iter().any(|service| service.commands().next().is_some()) {
        add("the config runs programs; put them in one folder, and give that to `lb run --allow-exec`");
    }
    let is_unchecked =
        |service: &&Service| service.backends.iter().all(|it| service.checks_of(it).is_empty());
    if let unchecked @ 1.. = services.iter().filter(is_unchecked).count() {
        let unchecked = count(unchecked, "service");
        add(&format!(
            "no check was carried over for {unchecked}; delete check = \"none\" to get lb's default"
        ));
    }
    for service in services.iter().filter(|service| service.backends.is_empty()) {
        add(&format!("service {} has no backend, so it would refuse all its traffic", service.name));
    }
    warnings.extend(config.warnings());
    warnings
}
