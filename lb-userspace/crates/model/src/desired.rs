//! What the operator wants: a config file or flags, with what DNS and Kubernetes add, and the changes made by command on top.

use std::sync::Arc;

use crate::config::{Config, Denied};
use crate::discovery::{Base, Found};
use crate::fleet::Shared;
use crate::overrides::Overrides;
use crate::problem::Problem;

#[derive(Clone)]
pub struct Desired {
    /// What `file` was made from.
    pub base: Arc<Base>,
    /// The config that the overrides lie on. It has the discovered backends and a cluster's services.
    pub file: Arc<Config>,
    pub overrides: Arc<Overrides>,
    /// The two together.
    pub config: Arc<Config>,
    /// In a fleet, where the file's services and the overrides come from.
    pub shared: Option<Arc<Shared>>,
}

impl Desired {
    fn new(listed: Arc<Config>, found: &Found, overrides: Overrides) -> Result<Self, Problem> {
        let (base, file) = Base::resolve(listed, found, &overrides)?;
        Self::on(Arc::new(base), file, overrides)
    }

    fn on(base: Arc<Base>, file: Arc<Config>, mut overrides: Overrides) -> Result<Self, Problem> {
        overrides.rebase(&file);
        let config = overrides.apply(&file);
        config.validate()?;
        Ok(Self { base, file, overrides: Arc::new(overrides), config: Arc::new(config), shared: None })
    }

    pub fn with(&self, overrides: Overrides) -> Result<Self, Problem> {
        Ok(Self {
            shared: self.shared.clone(),
            ..Self::on(Arc::clone(&self.base), Arc::clone(&self.file), overrides)?
        })
    }

    pub fn found(&self) -> &Found {
        &self.base.found
    }

    /// After DNS or Kubernetes has said something new.
    pub fn with_found(&self, found: &Found) -> Result<Self, Problem> {
        let desired = Self::new(Arc::clone(&self.base.listed), found, Overrides::clone(&self.overrides))?;
        Ok(Self { shared: self.shared.clone(), ..desired })
    }

    /// Without the denials whose time is up. `now` is in seconds since 1970.
    pub fn unexpired(self, now: u64) -> Result<Self, Problem> {
        if !self.overrides.has_expired_denial(now) {
            return Ok(self);
        }
        let mut overrides = Overrides::clone(&self.overrides);
        overrides.end_expired_denials(now);
        self.with(overrides)
    }

    /// A node's own settings, with the fleet's services.
    pub fn of_fleet(own: &Config, found: &Found, shared: Arc<Shared>) -> Result<Self, Problem> {
        let Config { services, hash_key, denied, .. } = shared.file()?;
        let denied = Denied { listed: denied.listed, ..own.denied.clone() };
        let file = Arc::new(Config { hash_key, denied, services, ..own.clone() });
        Self::new(file, found, shared.overrides().clone())
            .map(|desired| Self { shared: Some(shared), ..desired })
    }

    /// The same node, at another revision of its fleet's pools.
    pub fn at(&self, shared: Arc<Shared>) -> Result<Self, Problem> {
        if self.shared.as_ref().is_some_and(|it| it.has_config_of(&shared)) {
            return Ok(Self { shared: Some(Arc::clone(&shared)), ..self.with(shared.overrides().clone())? });
        }
        Self::of_fleet(&self.base.listed, self.found(), shared)
    }

    /// From a node's own file, which has just been read.
    pub fn load_shared(
        own: &Config,
        found: &Found,
        shared: Arc<Shared>,
        reset: bool,
    ) -> Result<Self, Problem> {
        if !own.services.is_empty() || own.hash_key != Config::default().hash_key {
            return Err(Problem::new(
                "the config file has services or a hash_key, and this node takes those from etcd",
            )
            .help("move them to a file of their own, and store that with `lb config push FILE`"));
        }
        if !own.denied.listed.is_empty() {
            return Err(Problem::new("the config file has a deny list, and this node takes that from etcd")
                .help(
                    "move it to the file for `lb config push`; for a list of this node's own, use deny_file",
                ));
        }
        if reset {
            return Err(Problem::new("the changes made by command belong to the whole fleet")
                .help("drop them with `lb config push FILE --reset`"));
        }
        Self::of_fleet(own, found, shared)
    }

    /// From a file that has just been read. `reset` drops the overrides, except drains.
    pub fn load(file: Config, found: &Found, mut overrides: Overrides, reset: bool) -> Result<Self, Problem> {
        if reset {
            overrides.reset();
        }
        let (base, file) = Base::resolve(Arc::new(file), found, &overrides)?;
        Self::on(Arc::new(base), file, overrides).map_err(Overrides::clash)
    }
}
