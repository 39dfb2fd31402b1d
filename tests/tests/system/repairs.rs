//! What something else undoes in the kernel is noticed, reported and put back.

use std::fs;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::sync::atomic::Ordering;

use lb_common::backend::Backend;
use lb_common::stage::Stage;
use lb_common::table::Table;
use lb_common::vip_map::VipMaps;
use lb_dataplane::{Mapped, sys};
use lb_model::api::KernelPart;
use lb_model::readiness::Cause;
use lb_tests::{Agent, Bench, Family, SMALL, Signal, VIP, eventually, http, pool, shell};

fn pin_names(folder: &Path) -> Vec<String> {
    let entries = fs::read_dir(folder).into_iter().flatten();
    let mut names: Vec<_> = entries.map(|it| it.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

fn open(folder: &Path, stem: &str) -> OwnedFd {
    let name = pin_names(folder).into_iter().find(|it| it.starts_with(stem)).unwrap();
    sys::open_pin(&folder.join(name)).unwrap()
}

/// An XDP program that is not the one to attach.
fn stranger(bench: &Bench) -> OwnedFd {
    let stages = open(&bench.balancer.pin_dir(), "lb_stages_");
    sys::program_by_id(sys::slot(stages.as_fd(), Stage::Reply as u32).unwrap().unwrap()).unwrap()
}

fn repairs(bench: &Bench) -> Vec<(KernelPart, u64)> {
    bench.status().repairs.iter().map(|it| (it.part, it.count)).collect()
}

fn serving(family: Family, announce: &str) -> Bench {
    let mut bench = Bench::new(family, 2);
    bench.write_config(&format!("announce = '{announce}'\n{SMALL}{}", bench.web(&pool(family, 0..2))));
    bench.daemon = Some(bench.balancer.run("--config lb.toml --metrics 127.0.0.1:9464").unwrap());
    bench
}

fn doctor(bench: &Bench) -> String {
    String::from_utf8_lossy(&bench.balancer.command("doctor").output().unwrap().stdout).into()
}

#[test]
fn the_program_its_stages_its_pins_and_the_vip_are_put_back() {
    let mut bench = serving(Family::V6, "address");
    let (folder, host, mut crowd) = (bench.balancer.pin_dir(), bench.balancer.host.clone(), bench.crowd(20));
    // What the daemon removes by itself is no damage.
    bench.lb("service add nat [2001:db8:f::11]:80 --mode fullnat");
    bench.lb("service remove nat");
    let pins = pin_names(&folder);
    let deeds: [(&dyn Fn(), _); 5] = [
        (&|| sys::detach(open(&folder, "lb_link_").as_fd()).unwrap(), (KernelPart::Attachment, 1)),
        (
            &|| sys::replace_program(open(&folder, "lb_link_").as_fd(), stranger(&bench).as_fd()).unwrap(),
            (KernelPart::Attachment, 2),
        ),
        (
            &|| sys::clear_slot(open(&folder, "lb_stages_").as_fd(), Stage::Flows as u32).unwrap(),
            (KernelPart::Stage, 1),
        ),
        (&|| fs::rename(&folder, folder.with_file_name("moved")).unwrap(), (KernelPart::Pin, 1)),
        (&|| host.remove_address("eth0", VIP.of(Family::V6)).unwrap(), (KernelPart::Address, 1)),
    ];
    for (deed, repair) in deeds {
        deed();
        eventually(&format!("{repair:?}"), || repairs(&bench).last() == Some(&repair));
        assert_eq!((bench.traces(), pin_names(&folder)), ([true; 3], pins.clone()), "{repair:?}");
        assert_eq!((crowd.count_broken(), bench.crowd(10).count_broken()), (0, 0), "{repair:?}");
    }
    assert_eq!((repairs(&bench).len(), bench.status().obstacle), (4, None));
    assert!(http(&host, "metrics").1.contains("\nlb_repairs_total{part=\"attachment\"} 2\n"));
    assert!(bench.lb("status").contains("something else took out the stage lb_flows"));
    assert!(doctor(&bench).contains("warning [repair]: something else removed the address 2001:db8:f::10"));

    fs::remove_dir_all(folder.with_file_name("moved")).unwrap();
    fs::remove_file(folder.join("lb_version")).unwrap();
    eventually("the pin", || pin_names(&folder) == pins);
    bench.refusal("run --config lb.toml --socket other.sock").says(1, "already running");
    bench.stop(Signal::SIGKILL);
    assert_eq!(crowd.count_broken(), 0);
    bench.start();
    assert_eq!(
        bench.status().services[0].backends.iter().map(|it| it.flows >= 1).collect::<Vec<_>>(),
        [true; 2]
    );
}

#[test]
fn maps_that_something_else_has_written_to_are_repaired() {
    let bench = serving(Family::V4, "address");
    let (before, mut crowd, pin) =
        (bench.json("table"), bench.crowd(20), |name| bench.balancer.pin_dir().join(name));
    let tables = Mapped::<Table>::open(&pin("lb_tables_0"), None).unwrap();
    let backends = Mapped::<Backend>::open(&pin("lb_backends"), None).unwrap();
    let vips = Mapped::<VipMaps>::open(&pin("lb_directory"), None).unwrap();
    for (words, count) in [tables.all_words(), backends.all_words(), vips.all_words()].into_iter().zip(1..) {
        // Stopped, or it would repair some before the rest are cleared.
        let daemon = bench.daemon.as_ref().unwrap();
        daemon.signal(Signal::SIGSTOP).unwrap();
        words.iter().for_each(|word| word.store(0, Ordering::Relaxed));
        daemon.signal(Signal::SIGCONT).unwrap();
        eventually("the repair", || repairs(&bench) == [(KernelPart::Map, count)]);
        assert!(bench.json("table") == before);
        assert_eq!((crowd.count_broken(), bench.takers()), (0, vec![0, 1]));
    }
}

#[test]
fn a_node_attracts_nothing_while_another_program_has_its_interface() {
    for announce in ["address", "route"] {
        let bench = serving(Family::V4, announce);
        let (host, daemon, mut crowd) =
            (&bench.balancer.host, bench.daemon.as_ref().unwrap(), bench.crowd(10));
        let attracts = || shell(host, "ip route show table all").contains("203.0.113.10 ");
        if announce == "route" {
            shell(host, "ip route flush table 108");
            eventually("the route", || repairs(&bench) == [(KernelPart::Route, 1)] && attracts());
        }
        let (program, ifindex) = (stranger(&bench), host.link("eth0").unwrap().index);
        daemon.signal(Signal::SIGSTOP).unwrap();
        sys::detach(open(&bench.balancer.pin_dir(), "lb_link_").as_fd()).unwrap();
        let link = host.enter(|| Ok(sys::attach_xdp(program.as_fd(), ifindex, true)?)).unwrap();
        daemon.signal(Signal::SIGCONT).unwrap();
        eventually("the obstacle", || {
            bench.status().obstacle.is_some_and(|it| it.cause == Cause::NotAttached)
        });
        assert_eq!(
            (attracts(), http(host, "readyz")),
            (false, (503, "the XDP program is not on eth0\n".into()))
        );
        assert!(doctor(&bench).contains("fault [interface]: eth0 already has an XDP program"));
        drop(link);
        eventually("the node to serve", || bench.status().obstacle.is_none());
        assert_eq!((attracts(), crowd.count_broken()), (true, 0));
    }
}

#[test]
fn a_stage_that_cannot_be_put_back_stops_the_node_serving() {
    let bench = serving(Family::V4, "route");
    let (daemon, stages) = (bench.daemon.as_ref().unwrap(), open(&bench.balancer.pin_dir(), "lb_stages_"));
    daemon.signal(Signal::SIGSTOP).unwrap();
    sys::clear_slot(stages.as_fd(), Stage::Flows as u32).unwrap();
    let name =
        pin_names(&bench.balancer.pin_dir()).into_iter().find(|it| it.starts_with("lb_stages_")).unwrap();
    shell(
        &bench.balancer.host,
        &format!("bpftool map freeze pinned {}", bench.balancer.pin_dir().join(name).display()),
    );
    daemon.signal(Signal::SIGCONT).unwrap();
    eventually("the obstacle", || bench.status().obstacle.is_some_and(|it| it.cause == Cause::Damaged));
    assert_eq!(bench.status().routes, Some(Vec::new()));
    assert!(doctor(&bench).contains("fault [readiness]: this node cannot serve"));
}

#[test]
fn an_agent_puts_its_program_and_its_pins_back() {
    let bench = Bench::serving(Family::V4, 1, 1, "mode = 'gue'\ncheck = 'none'");
    let backend = &bench.site.backends[0];
    let agent = Agent::unwrapping(backend);
    let (folder, program) =
        (agent.instance.pin_dir(), || backend.link("eth0").unwrap().xdp.map(|it| it.program_id));
    let (pins, own) = (pin_names(&folder), program());
    sys::replace_program(open(&folder, "lb_link_").as_fd(), stranger(&bench).as_fd()).unwrap();
    eventually("its own program", || program() == own);
    sys::detach(open(&folder, "lb_link_").as_fd()).unwrap();
    eventually("its program", || program() == own && pin_names(&folder) == pins);
    fs::remove_file(folder.join("lb_agent_journal")).unwrap();
    let log = || agent.process.as_ref().unwrap().log();
    eventually("the journal", || {
        log().contains("something else removed the pin") && pin_names(&folder) == pins
    });
    assert_eq!(bench.crowd(5).count_broken(), 0);
}
