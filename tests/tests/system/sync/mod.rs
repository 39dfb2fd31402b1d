//! Flow sync.

mod channel;
mod clients;
mod endings;
mod failover;
mod operations;

use lb_tests::{Crowd, Family, Peers, Server, VIP, pool};

/// Two nodes with the service `web` in mode `l2`, of three backends. The router sends its VIP to the first.
struct Pair {
    peers: Peers,
    _servers: Vec<Server>,
}

impl Pair {
    /// With no daemon yet.
    fn new(family: Family) -> Self {
        let peers = Peers::new(family, 2, 3);
        let serve = |(host, number)| Server::start(host, number, &[VIP.at(family, 80)]).unwrap();
        Self { _servers: peers.site.backends.iter().zip(0..).map(serve).collect(), peers }
    }

    fn config(&self, keys: &str) -> String {
        let (vip, backends) = (VIP.at(self.peers.family, 80), pool(self.peers.family, 0..3));
        format!(
            "announce = 'none'\n[[service]]\nname = 'web'\nvip = '{vip}'\n\
             check = {{ kind = 'syn', interval = '200ms', timeout = '1s' }}\n{backends}{keys}"
        )
    }

    fn start(family: Family, keys: &str) -> Self {
        let mut pair = Self::new(family);
        let config = pair.config(keys);
        pair.peers.start_all(&config);
        pair
    }

    fn crowd(&self, connections: usize) -> Crowd {
        Crowd::open(&self.peers.site.client, VIP.at(self.peers.family, 80), connections).unwrap()
    }
}
