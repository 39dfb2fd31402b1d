//! A node ends only the flows that it is asked to, though it has copies of its peer's.

use std::io::{ErrorKind, Read};
use std::time::Duration;

use lb_tests::{Addresses, Crowd, Family, Peers, Server, VIP, eventually, pool, shell};

#[test]
fn a_standby_resets_no_busy_nat_flow_of_its_peer_and_the_peer_resets_its_own_at_the_deadline() {
    let (mut peers, vip) = (Peers::new(Family::V4, 2, 2), VIP.at(Family::V4, 80));
    let serve = |it: usize| {
        Server::start(&peers.site.backends[it], it as u8, &[Addresses::backend(it).at(Family::V4, 80)])
    };
    let _servers = [0, 1].map(|it| serve(it).unwrap());
    peers.site.backends.iter().for_each(|host| _ = shell(host, "ip route add 10.0.9.1 via 10.0.0.1"));
    let service =
        format!("[[service]]\nname = 'web'\nvip = '{vip}'\nmode = 'fullnat'\n{}", pool(Family::V4, 0..2));
    peers.start_all(&format!("announce = 'none'\nnat_sources = '10.0.9.1'\n{service}"));
    let mut crowd = Crowd::open(&peers.site.client, vip, 30).unwrap();
    let seeming_idle = || peers.lb(1, "flows --idle 3s --json").lines().count();
    eventually("the copies to seem idle", || crowd.count_broken() == 0 && seeming_idle() == 30);
    assert_eq!(peers.lb(1, "flows kill --idle 3s"), "no flow matches\n");

    // Their clients send nothing more, so a reset by the standby would fit.
    let connect =
        || std::net::TcpStream::connect(vip).map(|stream| lb_tests::Connection { stream, backend: 0 });
    peers.lb(0, "backend weight 10.0.1.2 0");
    let mut silent =
        Crowd(peers.site.client.enter(|| Ok((0..5).map(|_| connect().unwrap()).collect())).unwrap());
    peers.lb(0, "backend weight 10.0.1.2 1");
    peers.lb(1, "backend drain 10.0.1.1 --deadline 1s");
    eventually("the standby's sweep", || peers.status(1).services[0].backends[0].drain_timed_out);
    // The sweep after that one sends the resets.
    eventually("the copies to go", || peers.lb(1, "flows --backend 10.0.1.1 --json").is_empty());
    assert_eq!((crowd.count_broken(), silent.count_broken()), (0, 0));

    peers.lb(0, "backend drain 10.0.1.1 --deadline 1s");
    for connection in &mut silent.0 {
        connection.stream.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
        assert_eq!(
            connection.stream.read(&mut [0]).map_err(|error| error.kind()),
            Err(ErrorKind::ConnectionReset)
        );
    }
}
