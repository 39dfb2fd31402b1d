//! What `lb run` is started with.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use lb_dataplane::sharing::Sharing;
use lb_host::programs::Programs;
use lb_model::config::XdpMode;
use nix::unistd::Gid;

use crate::fleet::Follower;
use crate::source::Source;

/// What tells one instance from another on a machine.
#[derive(Clone, Debug)]
pub struct Places {
    pub socket: PathBuf,
    pub state_dir: PathBuf,
    pub pin_dir: PathBuf,
}

pub struct Options {
    pub source: Source,
    pub places: Places,
    pub xdp_mode: XdpMode,
    pub sharing: Sharing,
    pub socket_group: Option<Gid>,
    pub reset: bool,
    pub replace_services: bool,
    pub logs_drops: bool,
    pub metrics: Option<SocketAddr>,
    /// With `--allow-exec`.
    pub programs: Option<Arc<Programs>>,
    pub follower: Option<Arc<Follower>>,
    /// With `--kubernetes`.
    pub cluster: Option<ClusterAccess>,
}

#[derive(Clone)]
pub struct ClusterAccess {
    pub kubeconfig: Option<PathBuf>,
    /// What the Lease and the Events call this node.
    pub node_name: String,
}
