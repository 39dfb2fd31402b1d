//! What a service needs for `second_chance`.

use lb_common::flow::Protocol;
use lb_common::second_chance::HISTORIES;

use super::{Config, Mode, OnDown};
use crate::problem::Problem;

impl Config {
    /// Of the service at `index`, which asks for it.
    pub(super) fn admit_second_chance(&self, index: usize) -> Result<(), Problem> {
        let service = &self.services[index];
        let refuse = |cause: &str, help: &str| {
            Err(Problem::new(format!("service {} cannot have a second chance", service.name))
                .because(cause)
                .help(help))
        };
        if service.mode != Mode::Gue {
            return refuse("only GUE can carry a slot's previous owners", "set mode = \"gue\"");
        }
        if service.vips.iter().any(|vip| vip.protocol != Protocol::Tcp) {
            return refuse(
                "a backend knows only of its TCP connections",
                "give the UDP VIPs a service of their own",
            );
        }
        if service
            .backends
            .windows(2)
            .any(|pair| pair[0].address.ip.is_ipv4() != pair[1].address.ip.is_ipv4())
        {
            return refuse(
                "backends pass packets on within one IP family",
                "list all backends in one family",
            );
        }
        if service.discover.is_some() {
            let cause = "a node that starts afresh could not learn the earlier answers of DNS";
            return refuse(cause, "list the backends, or use flow sync in place of second_chance");
        }
        if service.on_down == OnDown::Reset {
            let cause =
                "on_down = \"reset\" would also reset the connections that a failed backend only passed on";
            return refuse(cause, "remove one of the two");
        }
        if self.services[..index].iter().filter(|it| it.second_chance).count() >= HISTORIES {
            let cause = format!("at most {HISTORIES} services can have one");
            return refuse(&cause, "let VIPs with the same pool share one service");
        }
        Ok(())
    }
}
