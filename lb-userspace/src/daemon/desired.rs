//! What the operator wants: a config file or flags, with the changes made by command on top.

use std::path::PathBuf;
use std::sync::Arc;

use crate::config::{self, Config, InterfaceName};
use crate::overrides::Overrides;
use crate::problem::{Kind, Problem};

pub enum Source {
    /// Interfaces given by flag replace the file's.
    File(PathBuf, Vec<InterfaceName>),
    Flags(Config),
}

impl Source {
    pub fn is_blank(&self) -> bool {
        matches!(self, Self::File(path, _) if config::read_text(path).is_ok_and(|text| text.trim().is_empty()))
    }

    pub fn load(&self) -> Result<Config, Problem> {
        let config = match self {
            Self::File(path, interfaces) if interfaces.is_empty() => config::read(path)?,
            Self::File(path, interfaces) => Config { interfaces: interfaces.clone(), ..config::read(path)? },
            Self::Flags(config) => config.clone(),
        };
        config.validate().map_err(|problem| problem.kind(Kind::Usage))?;
        if config.interfaces.is_empty() {
            let help = "give --iface eth0, or put interfaces = [\"eth0\"] in the config file";
            return Err(Problem::new("no interface is named").help(help).kind(Kind::Usage));
        }
        Ok(config)
    }
}

#[derive(Clone)]
pub struct Desired {
    pub file: Arc<Config>,
    pub overrides: Arc<Overrides>,
    /// The two together.
    pub config: Arc<Config>,
}

impl Desired {
    pub fn new(file: Arc<Config>, mut overrides: Overrides) -> Result<Self, Problem> {
        overrides.rebase(&file);
        let config = overrides.apply(&file);
        config.validate()?;
        Ok(Self { file, overrides: Arc::new(overrides), config: Arc::new(config) })
    }

    /// From a file that has just been read. `reset` drops the overrides, except drains.
    pub fn load(source: &Source, mut overrides: Overrides, reset: bool) -> Result<Self, Problem> {
        if reset {
            overrides.reset();
        }
        Self::new(Arc::new(source.load()?), overrides).map_err(|problem| {
            Problem::new("the config clashes with changes made by command")
                .because(problem.error)
                .help("change the config, or add --reset to drop those changes, except drains")
        })
    }
}
