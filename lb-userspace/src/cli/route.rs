//! The two ways by which a command changes the pools: through this machine's daemon, or with `--etcd` straight there.

use std::sync::Arc;

use lb_daemon::direct;
use lb_model::api::{BackendVerb, DenyVerb, Edit, FleetNode, Push, Receipt};
use lb_model::config::Config;
use lb_model::desired::Desired;
use lb_model::fleet::remote;
use lb_model::problem::Problem;
use lb_sources::etcd::{Access, Etcd};
use tokio::runtime::Runtime;

use crate::client::Client;
use crate::console::Common;

pub enum Route {
    Daemon(Client),
    Etcd(Box<Fleet>),
}

pub struct Fleet {
    etcd: Etcd,
    runtime: Runtime,
}

/// What etcd has at one moment.
pub struct FleetState {
    pub revision: i64,
    pub desired: Desired,
    pub nodes: Vec<FleetNode>,
}

impl Fleet {
    pub fn state(&self) -> Result<FleetState, Problem> {
        self.runtime.block_on(async {
            let read = Arc::new(self.etcd.pools().await?.0);
            let nodes = self.etcd.nodes(read.revision()).await?;
            Ok(FleetState { revision: read.revision(), desired: remote::desired(&read, &nodes)?, nodes })
        })
    }
}

impl Route {
    pub fn new(access: &Access, common: &Common) -> Result<Self, Problem> {
        let Some(etcd) = access.etcd()? else { return common.client().map(Self::Daemon) };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        Ok(Self::Etcd(Box::new(Fleet { etcd, runtime: runtime.map_err(anyhow::Error::from)? })))
    }

    pub fn edit(&self, edit: &Edit) -> Result<Receipt, Problem> {
        let client = match self {
            Self::Etcd(fleet) => return fleet.runtime.block_on(direct::edit(&fleet.etcd, edit)),
            Self::Daemon(client) => client,
        };
        match edit {
            Edit::Backend(verb, request) => {
                let verb = match verb {
                    BackendVerb::Add => "add",
                    BackendVerb::Drain => "drain",
                    BackendVerb::Enable => "enable",
                    BackendVerb::Weight => "weight",
                    BackendVerb::Remove => "remove",
                };
                client.post(&format!("backend/{verb}"), request)
            }
            Edit::AddService(request) => client.post("service/add", request),
            Edit::RemoveService(request) => client.post("service/remove", request),
            Edit::Deny(DenyVerb::Add, request) => client.post("deny/add", request),
            Edit::Deny(DenyVerb::Remove, request) => client.post("deny/remove", request),
        }
    }

    pub fn push(&self, file: &Config, reset: bool, dry_run: bool) -> Result<Receipt, Problem> {
        match self {
            Self::Etcd(fleet) => fleet.runtime.block_on(direct::push(&fleet.etcd, file, reset, dry_run)),
            Self::Daemon(client) => {
                client.post("config/push", &Push { config: file.to_string(), dry_run, reset })
            }
        }
    }
}
