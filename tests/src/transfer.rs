//! Large uploads and downloads between curl and nginx.

use std::fs;
use std::net::SocketAddr;

use crate::{Host, Nginx, shell};

pub struct Transfers {
    nginx: Nginx,
}

impl Transfers {
    /// Serves a file of `len` bytes on `port`, and takes uploads.
    pub fn serve(backend: &Host, port: u16, len: usize) -> Self {
        let nginx = Nginx::start(backend, &format!("listen {port}; listen [::]:{port}; dav_methods PUT;"));
        let mut bytes = vec![0; len];
        fastrand::Rng::with_seed(1).fill(&mut bytes);
        fs::write(nginx.folder.path().join("file"), bytes).unwrap();
        Self { nginx }
    }

    /// The file must arrive unchanged, each way.
    #[track_caller]
    pub fn check(&self, client: &Host, vip: SocketAddr) {
        let folder = self.nginx.folder.path().display();
        let curl = "curl --silent --show-error --fail --globoff --noproxy '*' --max-time 60";
        shell(
            client,
            &format!(
                "cd {folder}; rm -f up down; {curl} -o down http://{vip}/file; {curl} -T file http://{vip}/up; cmp file down; cmp file up"
            ),
        );
    }
}
