//! The warning for a backend that clients cannot connect to, though its checks pass.

use lb_tests::{Bench, CLIENT, Family, Health, SMALL, VIP, eventually, http, pool, shell};
use socket2::{Domain, Socket, Type};

#[test]
fn a_backend_whose_answers_do_not_reach_clients_is_warned_of() {
    let mut bench = Bench::new(Family::V4, 3);
    let nat = format!(
        "[[service]]\nname = 'nat'\nvip = '{}'\nmode = 'fullnat'\ncheck = 'none'\n{}",
        VIP.at(Family::V6, 80),
        pool(Family::V6, 0..3)
    );
    bench.write_config(&format!("{SMALL}{}{nat}", bench.web(&pool(Family::V4, 0..3))));
    shell(&bench.site.backends[1], &format!("ip route add blackhole {}", CLIENT.0));
    shell(
        &bench.site.backends[2],
        "nft 'add table ip6 wall; add chain ip6 wall in { type filter hook input priority 0; }; \
         add rule ip6 wall in tcp dport 80 drop'",
    );
    bench.daemon = Some(bench.balancer.run("--config lb.toml --metrics 127.0.0.1:9464").unwrap());
    let connect = |family| {
        let vip = VIP.at(family, 80);
        let socket = Socket::new(Domain::for_address(vip), Type::STREAM.nonblocking(), None).unwrap();
        assert_eq!(socket.connect(&vip.into()).unwrap_err().raw_os_error(), Some(libc::EINPROGRESS));
        socket
    };
    let failing = || {
        let each = |service: &lb_model::api::ServiceStatus| {
            (0..3).filter(|&it| service.backends[it].failing_handshakes.is_some()).collect::<Vec<_>>()
        };
        bench.status().services.iter().map(each).collect::<Vec<_>>()
    };
    let mut sockets = Vec::new();
    eventually("the warnings", || {
        sockets.push(bench.site.client.enter(|| Ok(Family::BOTH.map(connect))).unwrap());
        failing() == [[1], [2]]
    });
    assert_eq!((bench.backend(1).health, bench.status().obstacle), (Health::Up, None));
    let words = "handshakes did not finish, while the other backends' did";
    eventually("the log", || bench.log().matches(words).count() == 2);
    assert_eq!(bench.lb("status").matches(words).count(), 2);
    assert!(
        bench.lb("doctor").contains("warning [handshakes]: service web, 10.0.1.2: clients cannot connect")
    );
    let metrics = http(&bench.balancer.host, "metrics").1;
    for (backend, value) in [("10.0.1.1", 0), ("10.0.1.2", 1)] {
        assert!(
            metrics
                .contains(&format!("handshakes_failing{{service=\"web\",backend=\"{backend}\"}} {value}\n"))
        );
    }
}
