//! What the operator wants: a config file or flags, with the changes made by command on top.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use lb_model::config::{self, Config, InterfaceName};
use lb_model::fleet::Shared;
use lb_model::overrides::Overrides;
use lb_model::plan::Roster;
use lb_model::problem::{Kind, Problem};

pub enum Source {
    /// Interfaces given by flag replace the file's.
    File(PathBuf, Vec<InterfaceName>),
    Flags(Config),
}

/// What to do with a config file that has nothing in it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Blank {
    Accept,
    /// For when services would go.
    Refuse,
}

impl Source {
    pub fn load(&self, blank: Blank) -> Result<Config, Problem> {
        let config = match self {
            Self::File(path, interfaces) => {
                let text = config::read_at_once(path)?;
                if blank == Blank::Refuse {
                    config::refuse_blank(&text)?;
                }
                let file = config::parse(&text, path)?;
                if interfaces.is_empty() { file } else { Config { interfaces: interfaces.clone(), ..file } }
            }
            Self::Flags(config) => config.clone(),
        };
        config.validate().map_err(|problem| problem.kind(Kind::Usage))?;
        if config.interfaces.is_empty() {
            let help = "put interfaces = [\"eth0\"] in the config file, or start `lb run` with --iface eth0";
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
    /// In a fleet, where the file's services and the overrides come from.
    pub shared: Option<Arc<Shared>>,
}

impl Desired {
    fn new(file: Arc<Config>, mut overrides: Overrides) -> Result<Self, Problem> {
        overrides.rebase(&file);
        let config = overrides.apply(&file);
        config.validate()?;
        Ok(Self { file, overrides: Arc::new(overrides), config: Arc::new(config), shared: None })
    }

    pub fn with(&self, overrides: Overrides) -> Result<Self, Problem> {
        Ok(Self { shared: self.shared.clone(), ..Self::new(Arc::clone(&self.file), overrides)? })
    }

    /// A node's own settings, with the fleet's services.
    pub fn of_fleet(own: &Config, shared: Arc<Shared>) -> Result<Self, Problem> {
        let Config { services, hash_key, .. } = shared.file()?;
        let file = Arc::new(Config { hash_key, services, ..own.clone() });
        Self::new(file, shared.overrides().clone()).map(|desired| Self { shared: Some(shared), ..desired })
    }

    /// The same node, at another revision of its fleet's pools.
    pub fn at(&self, shared: Arc<Shared>) -> Result<Self, Problem> {
        if self.shared.as_ref().is_some_and(|it| it.has_config_of(&shared)) {
            return Ok(Self { shared: Some(Arc::clone(&shared)), ..self.with(shared.overrides().clone())? });
        }
        Self::of_fleet(&self.file, shared)
    }

    /// From a node's own file, which has just been read.
    pub fn load_shared(source: &Source, shared: Arc<Shared>, reset: bool) -> Result<Self, Problem> {
        let own = source.load(Blank::Accept)?;
        if !own.services.is_empty() || own.hash_key != Config::default().hash_key {
            return Err(Problem::new(
                "the config file has services or a hash_key, and this node takes those from etcd",
            )
            .help("move them to a file of their own, and store that with `lb config push FILE`"));
        }
        if reset {
            return Err(Problem::new("the changes made by command belong to the whole fleet")
                .help("drop them with `lb config push FILE --reset`"));
        }
        Self::of_fleet(&own, shared)
    }

    /// What becomes of `before` under this.
    pub fn roster(&self, before: &Roster) -> Result<Roster, Problem> {
        let mut roster = before.under(&self.config, Instant::now())?;
        self.shared.as_ref().inspect(|shared| shared.tell(&mut roster, &self.config.hash_key));
        Ok(roster)
    }

    /// From a file that has just been read. `reset` drops the overrides, except drains.
    pub fn load(
        source: &Source,
        blank: Blank,
        mut overrides: Overrides,
        reset: bool,
    ) -> Result<Self, Problem> {
        if reset {
            overrides.reset();
        }
        Self::new(Arc::new(source.load(blank)?), overrides).map_err(Overrides::clash)
    }
}
