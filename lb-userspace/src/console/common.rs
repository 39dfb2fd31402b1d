//! The options that every command takes.

use std::path::PathBuf;

use lb_daemon::Places;
use lb_model::problem::Problem;

use super::Output;
use crate::client::Client;

#[derive(clap::Args)]
#[command(next_help_heading = "Common options")]
pub struct Common {
    /// Print JSON
    #[arg(long, global = true)]
    pub json: bool,
    /// The daemon's control socket
    #[arg(long, global = true, env = "LB_SOCKET", value_name = "PATH", default_value = "/run/lb/lb.sock")]
    pub socket: PathBuf,
    /// Where changes made by command are stored
    #[arg(long, global = true, env = "LB_STATE_DIR", value_name = "DIR", default_value = "/var/lib/lb")]
    pub state_dir: PathBuf,
    /// Where the data path is pinned, in a BPF filesystem
    #[arg(long, global = true, env = "LB_PIN_DIR", value_name = "DIR", default_value = "/sys/fs/bpf/lb")]
    pub pin_dir: PathBuf,
}

impl Common {
    pub fn client(&self) -> Result<Client, Problem> {
        Client::new(&self.socket)
    }

    pub fn places(&self) -> Places {
        Places {
            socket: self.socket.clone(),
            state_dir: self.state_dir.clone(),
            pin_dir: self.pin_dir.clone(),
        }
    }

    pub fn output(&self) -> Output {
        Output { is_json: self.json }
    }
}
