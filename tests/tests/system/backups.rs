//! Backups, `min_backends`, and what the clients of an empty pool are told.

use std::io::ErrorKind;
use std::net::{TcpStream, UdpSocket};
use std::time::Duration;

use lb_tests::{Addresses, Bench, CLIENT, Family, Health, VIP, http};

const QUICK: &str = "check = { kind = 'tcp', interval = '100ms' }";

fn assert_rejected(bench: &Bench) {
    let (vip, limit) = (VIP.at(bench.family, 80), Duration::from_secs(10));
    let refusals = bench.site.client.enter(|| {
        let socket = UdpSocket::bind(CLIENT.at(bench.family, 0))?;
        socket.connect(vip)?;
        socket.set_read_timeout(Some(limit))?;
        socket.send(b"?")?;
        Ok([TcpStream::connect_timeout(&vip, limit).map(drop), socket.recv(&mut [0; 9]).map(drop)])
    });
    assert_eq!(refusals.unwrap().map(|it| it.unwrap_err().kind()), [ErrorKind::ConnectionRefused; 2]);
}

fn a_backup_stands_in_and_an_empty_pool_rejects(family: Family, keys: &str) {
    let [one, two, backup] = [0, 1, 2].map(|index| Addresses::backend(index).of(family));
    let mut bench = Bench::new(family, 3);
    bench.configure(&format!(
        "{keys}\n{QUICK}\nmin_backends = 2\nwhen_all_down = 'reject'\n\
         backends = ['{one}', '{two}', {{ address = '{backup}', backup = true }}]"
    ));
    bench.daemon = Some(bench.balancer.run("--config lb.toml --metrics 127.0.0.1:9464").unwrap());
    // All connections are from one client.
    let has_primaries =
        |takers: Vec<usize>| takers == [0, 1] || keys.contains("persistence") && takers[0] < 2;
    assert!(has_primaries(bench.takers()));
    assert!(bench.lb("status").contains("a backup, on standby") && !bench.lb("doctor").contains("backups"));

    bench.servers[1] = None;
    bench.await_backend(1, |it| it.health == Health::Down);
    let mut on_backup = bench.crowd(20);
    assert_eq!(on_backup.spread(3), [0, 0, 20]);
    assert!(bench.lb("status").contains("1 usable of min_backends = 2"));
    assert!(bench.refusal("doctor").message.contains("runs on its backups"));
    assert!(http(&bench.balancer.host, "metrics").1.contains("lb_service_on_backups{service=\"web\"} 1"));
    bench.start_server(1);
    bench.await_backend(1, |it| it.slots > 0);
    assert!(has_primaries(bench.takers()) && on_backup.count_broken() == 0);

    bench.servers[2] = None;
    bench.await_backend(2, |it| it.health == Health::Down);
    let mut crowd = bench.crowd(20);
    bench.refusal(&format!("backend drain {one}")).says(1, "min_backends = 2");
    bench.lb(&format!("backend drain {one} --force"));
    assert_rejected(&bench);
    assert_eq!(crowd.count_broken(), 0);
    let (code, why) = http(&bench.balancer.host, "readyz?service=web");
    assert!(code == 503 && why.contains("min_backends"), "{why}");
}

#[test]
fn in_l2() {
    a_backup_stands_in_and_an_empty_pool_rejects(Family::V6, "");
}

#[test]
fn in_fullnat_with_persistence() {
    a_backup_stands_in_and_an_empty_pool_rejects(Family::V4, "mode = 'fullnat'\npersistence = '1h'");
}
