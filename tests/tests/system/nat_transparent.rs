//! Mode `nat`: backends that see their clients, and have the balancer as their gateway.

use std::net::TcpStream;
use std::time::Duration;

use lb_tests::{
    Addresses, Bench, CLIENT, Crowd, Datagrams, Family, Host, Nginx, SMALL, Server, Signal, Transfers, VIP,
    eventually, shell,
};

#[test]
fn on_one_link_the_backend_sees_the_client_and_the_doctor_finds_one_that_answers_past_us() {
    for family in Family::BOTH {
        let mut bench = Bench::new(family, 1);
        let (host, backend) = (bench.site.backends[0].clone(), Addresses::backend(0).at(family, 8080));
        bench.servers.clear();
        host.remove_address("lo", VIP.of(family)).unwrap();
        let _server =
            Nginx::start(&host, "listen 8080; listen [::]:8080; location / { return 200 $remote_addr; }");
        bench.configure(&format!("mode = 'nat'\nbackends = ['{backend}']"));
        bench.start();

        // Its gateway is still the router.
        let vip = VIP.at(family, 80);
        for _ in 0..4 {
            assert!(
                bench
                    .site
                    .client
                    .enter(|| Ok(TcpStream::connect_timeout(&vip, Duration::from_millis(50))?))
                    .is_err()
            );
        }
        eventually("the warning", || bench.lb("status").contains("its replies seem to bypass"));
        let doctor = bench.refusal("doctor").message;
        let gateway = Addresses::balancer(0).of(family);
        assert!(doctor.contains(&format!("route replace default via {gateway}")), "{doctor}");

        shell(&host, &format!("ip route replace default via {gateway}"));
        let fetch = format!("curl -sfg --noproxy '*' http://{vip}/");
        assert_eq!(shell(&bench.site.client, &fetch), CLIENT.of(family).to_string());
        bench.lb("doctor");
    }
}

#[test]
fn between_two_links_flows_survive_changes_and_the_backends_reach_the_outside() {
    let inside = |number| {
        Addresses(
            format!("192.168.5.{number}").parse().unwrap(),
            format!("2001:db8:5::{number}").parse().unwrap(),
        )
    };
    for family in Family::BOTH {
        let mut bench = Bench::new(family, 0);
        let (balancer, backend) = (bench.balancer.host.clone(), Host::new().unwrap());
        balancer.connect("eth1", &backend, "eth0").unwrap();
        inside(1).nets(24).into_iter().for_each(|net| balancer.add_address("eth1", net).unwrap());
        backend.settle(inside(2), 24, inside(1)).unwrap();
        balancer.set_forwarding(true).unwrap();
        for (net, it) in inside(1).nets(24).into_iter().zip(Family::BOTH) {
            bench.site.router.set_route(net.trunc(), &[Addresses::balancer(0).of(it)]).unwrap();
        }
        let [one, other] = [8080, 8081].map(|port| inside(2).at(family, port));
        let _servers =
            [(0, one), (1, other)].map(|(number, at)| Server::start(&backend, number, &[at]).unwrap());
        let transfers = Transfers::serve(&backend, 9000, 1 << 20);
        let bulk = format!(
            "[[service]]\nname = 'bulk'\nvip = '{}'\nmode = 'nat'\ncheck = 'none'\nbackends = ['{}']\n",
            VIP.at(family, 81),
            inside(2).at(family, 9000)
        );
        let web = bench.web(&format!("mode = 'nat'\npick = 'round-robin'\nbackends = ['{one}', '{other}']"));
        bench.write_config(&(SMALL.replace("['eth0']", "['eth0', 'eth1']") + &web + &bulk));
        backend.wait_for_path(CLIENT).unwrap();
        bench.start();

        let mut crowd = bench.crowd(40);
        assert_eq!(crowd.spread(2), [20, 20]);
        let datagrams = Datagrams::open(&bench.site.client, VIP.at(family, 80), 4);
        assert!(datagrams.exchange(&[7; 4000]).iter().all(Option::is_some));
        transfers.check(&bench.site.client, VIP.at(family, 81));
        bench.lb(&format!("backend drain {one} --service web"));
        bench.stop(Signal::SIGKILL);
        assert_eq!(crowd.count_broken(), 0);
        bench.start();
        assert_eq!((crowd.count_broken(), bench.crowd(5).spread(2)), (0, vec![0, 5]));

        backend.wait_for_path(CLIENT).unwrap();
        assert_eq!(Crowd::open(&bench.site.client, one, 5).unwrap().count_broken(), 0);
    }
}
