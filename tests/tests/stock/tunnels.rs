//! Linux's own tunnels as receivers, set up with the commands in the manual.

use lb_tests::{
    Addresses, Bench, Crowd, Datagrams, Family, SMALL, Server, Transfers, VIP, eventually, shell,
};

use crate::nic::Cable;

#[test]
fn the_kernel_unwraps_every_mode_and_pair_of_families() {
    let mut bench = Bench::new(Family::V4, 0);
    let cable = Cable::lay_if_chosen(&bench);
    let backend = bench.site.add_host("plain", Addresses::backend(0)).unwrap();
    let manual =
        include_str!("../../../docs/modes.md").split_once("## Backends without the agent").unwrap().1;
    let commands: String = manual
        .split("\n## ")
        .next()
        .unwrap()
        .split("```")
        .skip(1)
        .step_by(2)
        .map(|block| &block["sh".len()..])
        .collect();
    shell(
        &backend,
        &commands.lines().filter(|line| !line.starts_with("modprobe")).collect::<Vec<_>>().join("\n"),
    );
    let cases: Vec<_> = ["l2", "ipip", "gue"]
        .iter()
        .flat_map(|mode| Family::BOTH.map(|family| (mode, family)))
        .zip(1000..)
        .collect();
    let service = |&((mode, family), port): &((&&str, Family), u16)| {
        let vips = Family::BOTH
            .map(|it| [format!("{}", VIP.at(it, port)), format!("{}/udp", VIP.at(it, port + 100))]);
        format!(
            "[[service]]\nname = 's{port}'\nvip = {:?}\nmode = '{mode}'\n{}",
            vips.as_flattened(),
            lb_tests::pool(family, 0..1)
        )
    };
    let transfers: Vec<_> =
        cases.iter().map(|&(_, port)| Transfers::serve(&backend, port, 200_000)).collect();
    let echoes: Vec<_> =
        cases.iter().flat_map(|&(_, port)| Family::BOTH.map(|family| VIP.at(family, port + 100))).collect();
    let _echo = Server::start(&backend, 0, &echoes).unwrap();
    bench.write_config(&(SMALL.to_owned() + &cases.iter().map(service).collect::<String>()));
    bench.start();
    eventually("the syn checks to pass", || {
        bench.status().services.iter().all(|service| service.backends[0].slots > 0)
    });
    for ((_, port), transfers) in cases.into_iter().zip(transfers) {
        for family in Family::BOTH {
            let flow = Datagrams::open(&bench.site.client, VIP.at(family, port + 100), 1).impatient();
            eventually("4,000 bytes to be echoed", || flow.exchange(&[7; 4000]) == [Some(0)]);
            transfers.check(&bench.site.client, VIP.at(family, port));
        }
    }

    // Packets that name another backend must still suit a receiver that knows nothing of second chances.
    for outer in Family::BOTH {
        let (vips, own) = (Family::BOTH.map(|it| VIP.at(it, 1100)), Addresses::backend(0).of(outer));
        let earlier = if outer == Family::V4 { "10.7.0.1" } else { "2001:db8:7::1" };
        bench.write_config(&format!(
            "{SMALL}[[service]]\nname = '{outer:?}'\nvip = ['{}', '{}']\nmode = 'gue'\nsecond_chance = true\n\
             check = 'none'\nbackends = ['{earlier}']",
            vips[0], vips[1]
        ));
        bench.lb("reload --reset");
        eventually("the first owner", || bench.status().services[0].backends[0].slots > 0);
        bench.lb(&format!("backend add {own}"));
        bench.lb(&format!("backend drain {earlier}"));
        for vip in vips {
            assert_eq!(Crowd::open(&bench.site.client, vip, 3).unwrap().count_broken(), 0);
        }
    }
    if let Some(cable) = cable {
        cable.remove(&mut bench);
    }
}
