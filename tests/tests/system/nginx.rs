//! Real servers under real load.

use lb_tests::{Addresses, Bench, Family, Health, Nginx, Process, Signal, pool};

#[test]
fn a_rolling_restart_under_wrk_gives_no_error() {
    let mut bench = Bench::new(Family::V4, 3);
    bench.servers.clear();
    let start = |bench: &Bench, backend: usize| {
        Some(Nginx::start(&bench.site.backends[backend], "listen 80; location / { return 200; }"))
    };
    let mut servers: Vec<_> = (0..3).map(|backend| start(&bench, backend)).collect();
    bench.configure(
        &(pool(Family::V4, 0..3) + "check = { kind = 'http', interval = '200ms', timeout = '2s' }"),
    );
    bench.start();
    let mut wrk = bench.site.client.command("nice");
    let mut wrk = Process::start(
        wrk.args("wrk -t1 -c8 -d10m --timeout 10s http://203.0.113.10/".split(' ')),
        &bench.balancer.file("wrk"),
    )
    .unwrap();
    for (backend, server) in servers.iter_mut().enumerate() {
        let (address, flows) = (Addresses::backend(backend).0, bench.backend(backend).new_flows);
        bench.await_backend(backend, |it| it.new_flows > flows + 3);
        bench.lb(&format!("backend drain {address} --wait --timeout 1m"));
        *server = None;
        bench.await_backend(backend, |it| it.health == Health::Down);
        *server = start(&bench, backend);
        bench.lb(&format!("backend enable {address} --wait --timeout 1m"));
    }
    wrk.signal(Signal::SIGINT).unwrap();
    wrk.wait().unwrap();
    lb_tests::assert_no_errors(&wrk.log());
}
