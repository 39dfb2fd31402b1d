//! `--into` and `--next`, with a small filter in front and behind; and what `bpftool` shows of lb.

use std::fs;
use std::io::ErrorKind;
use std::net::{SocketAddr, TcpStream};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::path::PathBuf;
use std::time::Duration;

use lb_tests::{Addresses, Bench, Bpffs, Datagrams, Family, Signal, Stream, VIP, eventually, pool, shell};
use lb_userspace::internal::dataplane::sys;

/// Drops IPv4 packets to `port`. The others go to slot 1 of the array, or else to the host.
fn filter(port: u16, array: Option<&OwnedFd>, is_multi_buffer: bool) -> OwnedFd {
    let op = |code: u64, to: u64, from: u64, offset: u64, constant: u64| {
        code | to << 8 | from << 12 | offset << 16 | constant << 32
    };
    let mut code = vec![
        // r2 = data; r3 = data_end; if (r2 + 38 > r3) go on
        op(0x61, 2, 1, 0, 0),
        op(0x61, 3, 1, 4, 0),
        op(0xbf, 4, 2, 0, 0),
        op(0x07, 4, 0, 0, 38),
        op(0x2d, 4, 3, 4, 0),
        // if (the destination port == port) return XDP_DROP
        op(0x69, 4, 2, 36, 0),
        op(0x55, 4, 0, 2, port.swap_bytes().into()),
        op(0xb7, 0, 0, 0, sys::XDP_DROP.into()),
        op(0x95, 0, 0, 0, 0),
    ];
    if let Some(array) = array {
        // tail_call(context, array, 1)
        code.extend([
            op(0x18, 2, 1, 0, array.as_raw_fd() as u64),
            0,
            op(0xb7, 3, 0, 0, 1),
            op(0x85, 0, 0, 0, 12),
        ]);
    }
    code.extend([op(0xb7, 0, 0, 0, sys::XDP_PASS.into()), op(0x95, 0, 0, 0, 0)]);
    sys::load_xdp("port_filter", &code, is_multi_buffer).unwrap()
}

struct Scene {
    bench: Bench,
    bpffs: Bpffs,
}

impl Scene {
    /// The VIP's port 81 has a service too.
    fn new() -> Self {
        let bench = Bench::new(Family::V4, 2);
        let backends = pool(Family::V4, 0..2);
        bench.configure(&format!(
            "{backends}[[service]]\nname = 'other'\nvip = '203.0.113.10:81'\ncheck = 'none'\n{backends}"
        ));
        Self { bench, bpffs: Bpffs::new().unwrap() }
    }

    fn pin(&self, name: &str, object: &OwnedFd) -> PathBuf {
        let path = self.bpffs.path().join(name);
        fs::remove_file(&path).ok();
        sys::pin(object, &path).unwrap();
        path
    }

    fn attach(&self, program: &OwnedFd) -> OwnedFd {
        let host = &self.bench.balancer.host;
        let index = host.link("eth0").unwrap().index;
        host.enter(|| Ok(sys::attach_xdp(program.as_fd(), index, true)?)).unwrap()
    }

    fn start(&mut self, flags: &str) {
        self.bench.daemon = Some(self.bench.balancer.run(&format!("--config lb.toml {flags}")).unwrap());
    }

    /// For a port that nothing listens on, which answers unless the SYN is dropped.
    fn is_filtered(&self, to: SocketAddr) -> bool {
        let connect = || Ok(TcpStream::connect_timeout(&to, Duration::from_millis(700)).unwrap_err().kind());
        self.bench.site.client.enter(connect).unwrap() == ErrorKind::TimedOut
    }

    fn stream(&self) -> Stream {
        Stream::start(Datagrams::open(&self.bench.site.client, VIP.at(Family::V4, 80), 8))
    }
}

fn host_port(port: u16) -> SocketAddr {
    Addresses::balancer(0).at(Family::V4, port)
}

fn lb_runs_between_two_filters_through_restarts_of_each(is_multi_buffer: bool) {
    let mut scene = Scene::new();
    let array = sys::create_program_array("chain", 2).unwrap();
    let link = scene.attach(&filter(81, Some(&array), is_multi_buffer));
    let (chain, next) = (scene.pin("chain", &array), scene.pin("next", &filter(9, None, is_multi_buffer)));
    drop(array);
    let refusal = scene.bench.refusal("run --config lb.toml");
    ["port_filter", "--into", "--next"].iter().for_each(|words| refusal.says(1, words));
    let flags = format!("--into {}:1 --next {}", chain.display(), next.display());
    scene.start(&flags);
    let (mut crowd, stream) = (scene.bench.crowd(20), scene.stream());
    assert_eq!(
        [VIP.at(Family::V4, 81), host_port(9), host_port(10)].map(|it| scene.is_filtered(it)),
        [true, true, false]
    );
    assert!(scene.bench.lb("status").contains(&format!("called from {}:1\nnext: program", chain.display())));
    assert!(scene.bench.lb("doctor").contains("0 faults"));

    // Other maps need other programs, as another release does.
    scene.bench.stop(Signal::SIGKILL);
    scene.bench.refusal("run --config lb.toml").says(1, "give --into");
    let config = fs::read_to_string(scene.bench.balancer.file("lb.toml")).unwrap();
    scene.bench.write_config(&config.replace("100_000", "50_000"));
    scene.start(&flags);
    stream.await_answers();

    // The filter in front is upgraded and keeps its array, and the one behind is pinned anew.
    let array = sys::open_pin(&chain).unwrap();
    sys::replace_program(link.as_fd(), filter(82, Some(&array), is_multi_buffer).as_fd()).unwrap();
    fs::remove_file(&next).unwrap();
    eventually("the warning", || scene.bench.status().next.unwrap().error.is_some());
    assert!(scene.is_filtered(host_port(9)) && !scene.is_filtered(VIP.at(Family::V4, 81)));
    scene.pin("next", &filter(10, None, is_multi_buffer));
    eventually("the next program", || scene.is_filtered(host_port(10)));
    stream.finish();
    assert_eq!(crowd.count_broken(), 0);

    // It stops, and starts with a new array.
    drop((link, array));
    fs::remove_file(&chain).unwrap();
    eventually("the node to stop serving", || scene.bench.status().obstacle.is_some());
    assert!(scene.bench.refusal("doctor").message.contains("no XDP program on eth0 calls lb"));
    let array = sys::create_program_array("chain", 2).unwrap();
    let _link = scene.attach(&filter(81, Some(&array), is_multi_buffer));
    scene.pin("chain", &array);
    eventually("the node to serve", || scene.bench.status().obstacle.is_none());
    assert_eq!(crowd.count_broken(), 0);

    scene.bench.stop(if is_multi_buffer { Signal::SIGTERM } else { Signal::SIGKILL });
    scene.bench.lb("detach");
    assert_eq!((sys::slot(array.as_fd(), 1).unwrap(), scene.bench.traces()), (None, [true, false, false]));
}

#[test]
fn between_filters_that_take_several_buffers() {
    lb_runs_between_two_filters_through_restarts_of_each(true);
}

#[test]
fn between_filters_that_take_one() {
    lb_runs_between_two_filters_through_restarts_of_each(false);
}

#[test]
fn a_filter_can_be_put_behind_a_running_lb_and_wrong_pins_are_refused() {
    let mut scene = Scene::new();
    let array = sys::create_program_array("chain", 2).unwrap();
    sys::set_slot(array.as_fd(), 0, filter(1, None, true).as_fd()).unwrap();
    let [chain, next] = [scene.pin("chain", &array), scene.pin("next", &filter(9, None, false))]
        .map(|it| it.display().to_string());
    for (flags, words) in [
        (format!("--into {chain}:1"), "has no XDP program that could call lb"),
        (format!("--into {chain}:0"), "already holds program"),
        (format!("--into {chain}:2"), "last slot is 1"),
        (format!("--into {next}:0"), "another kind of BPF object"),
        (format!("--next {chain}"), "another kind of BPF object"),
        (format!("--next {next}s"), "No such file"),
    ] {
        scene.bench.refusal(&format!("run --config lb.toml {flags}")).says(1, words);
    }
    assert_eq!(scene.bench.traces(), [false; 3]);

    scene.start("");
    let stream = scene.stream();
    for (flags, is_filtered) in [(format!("--next {next}"), true), (String::new(), false)] {
        scene.bench.stop(Signal::SIGUSR2);
        scene.bench.refusal(&format!("run --config lb.toml --into {chain}:1")).says(1, "attached by itself");
        scene.start(&flags);
        assert_eq!(scene.is_filtered(host_port(9)), is_filtered);
    }
    stream.finish();
}

#[test]
fn bpftool_shows_our_source_lines_and_the_fields_of_our_maps() {
    let bench = Bench::serving(Family::V4, 1, 1, "mode = 'fullnat'\npick = 'first'\nclient_rate = 100");
    let bpftool = |arguments: &str| shell(&bench.balancer.host, &format!("bpftool {arguments}"));
    let listing =
        bpftool(&format!("prog dump xlated id {} linum", bench.status().interfaces[0].program_id.unwrap()));
    assert!(listing.contains("file:lb-ebpf/src/stages/fast_path.rs") && listing.contains("owner.is_mixed()"));
    let pin = |name: &str| bench.balancer.pin_dir().join(format!("lb_{name}")).display().to_string();
    for name in "backends clients_0 directory flows_0 guards loads nat_records paths percpu picks quic_ids services tables_0".split(' ') {
        assert!(bpftool(&format!("map show pinned {}", pin(name))).contains("btf_id"), "{name}");
    }
    assert!(bpftool(&format!("map lookup pinned {} key 0 0 0 0", pin("loads"))).contains("\"quota\""));
}
