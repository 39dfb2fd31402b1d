//! Flows to every service, which know their backends.

use lb_tests::{Crowd, Datagrams, Host};

use crate::services::Service;

struct Flows {
    service: Service,
    connections: Crowd,
    datagrams: Datagrams,
    /// The backend of each UDP flow.
    answers: Vec<Option<usize>>,
}

pub struct Clients(Vec<Flows>);

impl Clients {
    /// With `count` flows for each protocol of each service.
    pub fn open(client: &Host, count: usize) -> Self {
        let open = |service: Service| Flows {
            service,
            connections: Crowd::open(client, service.vip(), count).unwrap(),
            datagrams: Datagrams::open(
                client,
                service.vip(),
                if service.has_second_chance() { 0 } else { count },
            ),
            answers: Vec::new(),
        };
        let mut clients = Self(Service::all().map(open).collect());
        clients.learn_udp_backends();
        clients
    }

    /// UDP flows leave a backend that goes down.
    pub fn learn_udp_backends(&mut self) {
        for flows in &mut self.0 {
            flows.answers = flows.datagrams.exchange(b"first");
            assert!(!flows.answers.contains(&None), "{:?} lost a datagram", flows.service);
        }
        // A flow's second packet establishes it.
        self.assert_answered();
    }

    /// Every flow sends once, and must be answered by its own backend.
    #[track_caller]
    pub fn assert_answered(&mut self) {
        for Flows { service, connections, datagrams, answers } in &mut self.0 {
            assert_eq!(datagrams.exchange(b"again"), *answers, "{service:?} lost or misled a datagram");
            assert_eq!(connections.count_broken(), 0, "{service:?} broke connections");
        }
    }

    /// How many of a service's flows are with this backend.
    pub fn flows_with(&self, service: Service, backend: usize) -> u64 {
        let flows = self.0.iter().find(|flows| flows.service.vip() == service.vip()).unwrap();
        let tcp = flows.connections.0.iter().filter(|connection| connection.backend == backend);
        let udp = flows.answers.iter().filter(|&&answer| answer == Some(backend));
        (tcp.count() + udp.count()) as u64
    }
}
