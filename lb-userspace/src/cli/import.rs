//! `lb config import`: reads what keepalived or ipvsadm would give IPVS, and writes the nearest config.

use std::path::{Path, PathBuf};

use lb_model::config::{self, Config, InterfaceName};
use lb_model::problem::{Kind, Problem, count};
use lb_sources::import::notes::{Change, Note, Notes};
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
    /// Convert these too, though their meaning changes
    #[arg(long, value_name = "CHANGE", value_delimiter = ',', ignore_case = true)]
    accept: Vec<Change>,
    /// An interface for the config to attach to [default: those on which VRRP holds a VIP]
    #[arg(long = "iface", value_name = "IF")]
    interfaces: Vec<InterfaceName>,
    /// Decides keepalived's conditional lines, which start with @; keepalived takes the host's name
    #[arg(long, value_name = "ID")]
    config_id: Option<String>,
}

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
    let setup = match (args.format, args.config_id.as_deref()) {
        (Format::Keepalived, id) => keepalived::read(&args.file, id, &mut notes)?,
        (Format::Ipvsadm, None) => ipvsadm::read(&args.file, &mut notes)?,
        (Format::Ipvsadm, Some(_)) => {
            return Err(Problem::new("--config-id is only for keepalived")
                .help("leave it out")
                .kind(Kind::Usage));
        }
    };
    let mut config = convert::config(&setup, &mut notes)?;
    if !args.interfaces.is_empty() {
        config.interfaces.clone_from(&args.interfaces);
    }
    config.validate()?;
    let text = config.to_string();
    config::parse(&text, Path::new("the converted config"))?;
    notes.require_consent(&args.accept)?;

    let not_carried_over = notes.in_order();
    if !not_carried_over.is_empty() {
        note(format_args!("not carried over as written:\n{}", lines(&not_carried_over, "  ").trim_end()));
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
        warnings: warnings(&config),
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

fn warnings(config: &Config) -> Vec<String> {
    let interfaces = if config.interfaces.is_empty() {
        Some("the config names no interface; give --iface here, or to `lb run`")
    } else {
        config.translates().then_some("for NAT, `interfaces` must also list those that lead to the backends")
    };
    let empty = config.services.iter().filter(|service| service.backends.is_empty());
    let empty =
        empty.map(|it| format!("service {} has no backend, so it would drop all its traffic", it.name));
    let held = (config.announce == lb_model::config::Announce::Address).then_some(
        "lb will hold the VIPs itself; if VRRP or another node holds them, set announce = \"none\"",
    );
    interfaces.into_iter().chain(held).map(str::to_owned).chain(empty).chain(config.warnings()).collect()
}
