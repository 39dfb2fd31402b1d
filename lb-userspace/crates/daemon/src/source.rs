//! Where a node's own config comes from.

use std::path::PathBuf;

use lb_model::config::{self, Config, InterfaceName};
use lb_model::desired::Desired;
use lb_model::plan::GuardPlan;
use lb_model::problem::{Kind, Problem};

pub enum Source {
    /// Interfaces given by flag replace the file's.
    File(PathBuf, Vec<InterfaceName>),
    Flags(Box<Config>),
}

/// What to do with a config file that has nothing in it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Blank {
    Accept,
    /// For when services would go, or be served with the default settings.
    Refuse,
}

impl Blank {
    /// For a reload of a daemon that serves `desired`.
    pub fn on_reload(desired: &Desired) -> Self {
        let has_services = !desired.file.services.is_empty() || !desired.config.services.is_empty();
        if has_services || desired.shared.is_some() { Self::Refuse } else { Self::Accept }
    }
}

impl Source {
    pub fn load(&self, blank: Blank) -> Result<Config, Problem> {
        let config = match self {
            Self::File(path, interfaces) => {
                let text = config::read_at_once(path)?;
                if blank == Blank::Refuse {
                    config::refuse_blank(&text)?;
                }
                let file = config::parse(&text, path)?.with_deny_file()?.with_sync_keys()?;
                GuardPlan::admit(&file)?;
                if interfaces.is_empty() { file } else { Config { interfaces: interfaces.clone(), ..file } }
            }
            Self::Flags(config) => Config::clone(config),
        };
        config.validate().map_err(|problem| problem.kind(Kind::Usage))?;
        if config.interfaces.is_empty() {
            let help = "put interfaces = [\"eth0\"] in the config file, or start `lb run` with --iface eth0";
            return Err(Problem::new("no interface is named").help(help).kind(Kind::Usage));
        }
        Ok(config)
    }
}
