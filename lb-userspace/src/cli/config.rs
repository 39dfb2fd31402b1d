//! `lb config` and `lb reload`.

use std::path::{Path, PathBuf};

use lb_model::api::{Export, Keep, Receipt, Recover, Reload};
use lb_model::config::SyncKey;
use lb_model::plan::GuardPlan;
use lb_model::problem::{Problem, count, escaped};
use lb_model::{config, fleet};
use lb_sources::etcd::Access;
use lb_table::SLOTS;

use super::route::Route;
use crate::console::Common;
use crate::console::output::{lines, warn};

#[derive(clap::Subcommand)]
pub enum Verb {
    /// Check a config file; needs no daemon and no root
    Check { file: PathBuf },
    /// Print the config in force, with the changes made by command
    Export {
        /// List what DNS and Kubernetes give now, in place of asking them
        #[arg(long)]
        resolved: bool,
    },
    /// Store a file's services in etcd, for every node of the fleet
    ///
    /// It goes through this machine's daemon, or with --etcd straight there.
    Push {
        file: PathBuf,
        #[command(flatten)]
        how: ReloadArgs,
        #[command(flatten)]
        etcd: Access,
    },
    /// Make a fleet follow etcd again, after etcd has lost changes
    ///
    /// Nodes keep their pools when etcd is restored from an older snapshot, or wiped. Run this on one of them.
    Recover {
        /// Whose pools the fleet goes on with
        #[arg(long, value_name = "WHOSE", ignore_case = true)]
        keep: Keep,
        /// Print what would change on this node, and change nothing
        #[arg(long)]
        dry_run: bool,
    },
    /// Convert a keepalived.conf, or the output of ipvsadm-save
    Import(super::import::Args),
}

#[derive(clap::Args)]
pub struct ReloadArgs {
    /// Print what would change and how many slots would move, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Drop the changes made by command, except drains
    #[arg(long)]
    reset: bool,
}

pub fn run(verb: Verb, common: &Common) -> Result<(), Problem> {
    match verb {
        Verb::Check { file } => check(&file, common),
        Verb::Push { file, how, etcd } => push(&file, &how, &etcd, common),
        Verb::Recover { keep, dry_run } => {
            let receipt = common.client()?.post("config/recover", &Recover { keep, dry_run })?;
            show(&receipt, dry_run, "recovered", common)
        }
        Verb::Import(args) => super::import::run(&args, common),
        Verb::Export { resolved } => {
            let text = |it: &Export| it.resolved.as_ref().filter(|_| resolved).unwrap_or(&it.config).clone();
            common.output().report(&common.client()?.get("config", &())?, text)
        }
    }
}

fn check(file: &Path, common: &Common) -> Result<(), Problem> {
    let text = config::read_text(file)?;
    config::refuse_blank(&text).map_err(|problem| problem.at(file.display()))?;
    let config = config::parse(&text, file)?.with_deny_file()?;
    GuardPlan::admit(&config)?;
    let (services, mut warnings) = (config.services.len(), config.warnings());
    // The key file is only for root, and only on the balancers.
    match &config.sync {
        Some(sync) if std::fs::File::open(&sync.key_file).is_ok() => {
            SyncKey::read_file(&sync.key_file)?;
        }
        Some(sync) => warnings.push(format!(
            "{} cannot be read here, so it is unchecked; `lb keygen` makes it",
            sync.key_file.display()
        )),
        None => {}
    }
    let backends: usize = config.services.iter().map(|service| service.backends.len()).sum();
    warn(&warnings);
    let report = serde_json::json!({ "valid": true, "services": services, "backends": backends, "warnings": warnings });
    let summary = format!(
        "{} is valid: {}, {}",
        escaped(&file.to_string_lossy()),
        count(services, "service"),
        count(backends, "backend")
    );
    common.output().report(&report, |_| summary)
}

fn push(path: &Path, args: &ReloadArgs, access: &Access, common: &Common) -> Result<(), Problem> {
    let (file, &ReloadArgs { dry_run, reset }) = (config::read(path)?, args);
    if file.services.is_empty() {
        return Err(Problem::new(format!("{} has no services", path.display()))
            .because("storing it would remove every service from every node")
            .help("push the file with the services; to remove the last one, use `lb service remove`"));
    }
    GuardPlan::admit(&file)?;
    let mut receipt = Route::new(access, common)?.push(&file, reset, dry_run)?;
    let unshared = fleet::unshared_keys(&file).join(", ");
    receipt.warnings.extend(
        (!unshared.is_empty()).then(|| format!("each node takes these from its own file: {unshared}")),
    );
    show(&receipt, dry_run, "pushed", common)
}

pub fn reload(args: &ReloadArgs, common: &Common) -> Result<(), Problem> {
    let receipt: Receipt =
        common.client()?.post("reload", &Reload { dry_run: args.dry_run, reset: args.reset })?;
    show(&receipt, args.dry_run, "reloaded", common)
}

fn show(receipt: &Receipt, dry_run: bool, done: &str, common: &Common) -> Result<(), Problem> {
    warn(&receipt.warnings);
    common.output().report(receipt, |receipt| {
        let (moves, end) = if dry_run {
            ("would move", "dry run: would make".to_owned())
        } else {
            ("move", format!("{done}, with"))
        };
        let moved = receipt.slots_moved.iter().flatten().map(|(service, &slots)| {
            format!(
                "service {service}: {slots} of {SLOTS} slots {moves} ({:.1}%)",
                slots as f64 * 100.0 / SLOTS as f64
            )
        });
        let overrides = receipt.overrides.as_deref().filter(|overrides| !overrides.is_empty());
        let overrides =
            overrides.map(|it| format!("overrides in force (changes made by command):\n{}", lines(it, "  ")));
        let end = format!("{end} {}", count(receipt.changes.len(), "change"));
        [lines(&receipt.changes, ""), lines(moved, ""), overrides.unwrap_or_default(), end].concat()
    })
}
