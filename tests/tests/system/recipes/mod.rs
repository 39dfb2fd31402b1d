//! The manual's recipes. Each test runs every block of commands in its section, on the hosts that the block names.

mod machine;

use std::fs;
use std::net::SocketAddr;

use lb_tests::{
    Addresses, Cluster, Crowd, Etcd, Family, Host, Pod, Process, Server, Site, Traffic, VIP, eventually,
    shell, start_router_bird,
};
use machine::{Machine, run_on_all};

const KEY: &str = "/etc/lb/sync.key";

fn vip() -> SocketAddr {
    VIP.at(Family::V4, 80)
}

/// Fails unless the section has exactly these blocks, each of which starts with a comment that says where it runs.
#[track_caller]
fn blocks<const N: usize>(page: &str, heading: &str, places: [&str; N]) -> [String; N] {
    let page = fs::read_to_string(format!("../docs/{page}")).unwrap();
    let section = page.split_once(&format!("\n## {heading}\n")).unwrap().1.split("\n##").next().unwrap();
    let blocks: Vec<_> =
        section.split("```sh\n").skip(1).map(|rest| rest.split("```").next().unwrap().to_owned()).collect();
    assert!(blocks.iter().map(|it| &it.lines().next().unwrap()[2..]).eq(places), "{blocks:#?}");
    blocks.try_into().unwrap()
}

fn boot(hosts: &[Host], name: &str) -> Vec<Machine> {
    hosts.iter().enumerate().map(|(index, host)| Machine::boot(host, &format!("{name}{index}"))).collect()
}

/// Hosts on which nothing is set up for the VIP.
fn plain_backends(site: &Site, count: usize) -> Vec<Host> {
    (0..count).map(|it| site.add_host(&format!("plain{it}"), Addresses::backend(it)).unwrap()).collect()
}

fn serve(host: &Host, number: usize) -> Server {
    Server::start(host, number as u8, &["0.0.0.0:80".parse().unwrap()]).unwrap()
}

fn serve_on_all(hosts: &[Host]) -> Vec<Server> {
    hosts.iter().enumerate().map(|(number, host)| serve(host, number)).collect()
}

fn share_key(nodes: &[Machine], keygen: &str) {
    nodes[0].run(keygen);
    nodes[1..].iter().for_each(|node| _ = fs::copy(nodes[0].file(KEY), node.file(KEY)).unwrap());
}

#[track_caller]
fn await_pools(nodes: &[Machine], usable: &str) {
    eventually("every node to serve", || {
        nodes.iter().all(|node| node.run("lb service list").contains(usable))
    });
}

/// Returns the node that has the VIP.
fn await_master(site: &Site, among: &[usize]) -> usize {
    let holds = |node: &&usize| {
        !shell(&site.balancers[**node], "ip address show dev eth0 to 203.0.113.10").is_empty()
    };
    eventually("one master", || among.iter().filter(holds).count() == 1);
    *among.iter().find(holds).unwrap()
}

fn site_with_the_vip_on_its_link() -> Site {
    let site = Site::new(2, 0).unwrap();
    shell(&site.router, "ip route replace 203.0.113.0/24 dev lan");
    site
}

#[test]
fn a_vrrp_pair() {
    let places = ["On each backend", "On the first node", "On both nodes", "On either node"];
    let [backend, keygen, node, check] = blocks("recipes.md", "A VRRP pair", places);
    let site = site_with_the_vip_on_its_link();
    let hosts = plain_backends(&site, 2);
    let (nodes, backends, _servers) =
        (boot(&site.balancers, "node"), boot(&hosts, "web"), serve_on_all(&hosts));
    run_on_all(&backends, &backend);
    share_key(&nodes, &keygen);
    run_on_all(&nodes, &node);
    await_pools(&nodes, "2/2");
    let master = await_master(&site, &[0, 1]);
    run_on_all(&nodes, &check);
    let mut crowd = Crowd::open(&site.client, vip(), 40).unwrap();
    site.router.set_up(&format!("balancer{master}"), false).unwrap();
    await_master(&site, &[1 - master]);
    assert!(crowd.count_broken() == 0 && !crowd.spread(2).contains(&0));
}

#[test]
fn two_boxes() {
    let [both] = blocks("recipes.md", "Two boxes", ["On both boxes"]);
    let site = site_with_the_vip_on_its_link();
    let (boxes, _servers) = (boot(&site.balancers, "box"), serve_on_all(&site.balancers));
    run_on_all(&boxes, &both);
    await_pools(&boxes, "2/2");
    let master = await_master(&site, &[0, 1]);
    let mut crowd = Crowd::open(&site.client, vip(), 40).unwrap();
    assert!(!crowd.spread(2).contains(&0));
    site.router.set_up(&format!("balancer{master}"), false).unwrap();
    crowd.0.retain(|it| it.backend != master);
    await_master(&site, &[1 - master]);
    assert_eq!(crowd.count_broken(), 0);
}

#[test]
fn a_bgp_fleet() {
    let places = ["On each backend", "On the first node", "On each node", "On any node"];
    let [backend, first, node, check] = blocks("recipes.md", "A BGP fleet", places);
    let site = Site::new(3, 0).unwrap();
    let (hosts, _etcd) = (plain_backends(&site, 2), Etcd::start(&site, 3, false));
    let folder = tempfile::tempdir().unwrap();
    let _bird = start_router_bird(&site, &folder.path().join("router"));
    let (nodes, backends, _servers) =
        (boot(&site.balancers, "node"), boot(&hosts, "web"), serve_on_all(&hosts));
    run_on_all(&backends, &backend);
    share_key(&nodes, &first);
    run_on_all(&nodes, &node);
    await_pools(&nodes, "2/2");
    let await_routes = |count| {
        eventually("the routes", || {
            shell(&site.router, "ip route show 203.0.113.10").matches("via").count() == count
        });
    };
    await_routes(3);
    assert!(nodes[2].run(&check).contains("node1"));
    let mut crowd = Crowd::open(&site.client, vip(), 60).unwrap();
    shell(&site.router, "ip link set balancer0 nomaster");
    await_routes(2);
    assert_eq!(crowd.count_broken(), 0);
}

#[test]
fn kubernetes() {
    let places = ["Where you have kubectl", "On the balancer", "Where you have kubectl"];
    let [account, start, service] = blocks("kubernetes.md", "From nothing to a served VIP", places);
    let cluster = Cluster::new(1, 1);
    let tokens = "kube-controller-manager --kubeconfig admin --controllers serviceaccount-token-controller --leader-elect=false
                  --secure-port 0 --service-account-private-key-file accounts.key";
    let _controller =
        Process::start(&mut cluster.command(&cluster.etcd.hosts[0], tokens), &cluster.file("tokens.log"))
            .unwrap();
    let (desk, balancer) =
        (Machine::boot(&cluster.site.client, "desk"), Machine::boot(&cluster.site.balancers[0], "edge"));
    desk.run(&format!("mkdir .kube; cp '{}' .kube/config; {account}", cluster.file("admin").display()));
    fs::copy(desk.file("/run/home/lb.kubeconfig"), balancer.file("/etc/lb/lb.kubeconfig")).unwrap();
    balancer.run(&start);
    let _pod = cluster.start_pod(Pod::new(0, 0));
    cluster.set_pods("web", &[Pod::new(0, 0)]);
    assert!(desk.run(&service).contains("203.0.113.33"));
    eventually("the pod's answer", || desk.run("curl -s -m 1 203.0.113.33 || true") == "backend 1\n");
}

#[test]
fn a_rolling_deploy() {
    let [names, deploy] =
        blocks("recipes.md", "A rolling deploy", ["On the balancer, once", "On the balancer"]);
    let site = Site::new(1, 2).unwrap();
    let (balancer, mut servers) = (Machine::boot(&site.balancers[0], "node"), serve_on_all(&site.backends));
    let config =
        format!("interfaces = ['eth0']\n[[service]]\nname = 'web'\nvip = '{}'\nclose_timeout = '1s'", vip());
    fs::write(balancer.file("/etc/lb/lb.toml"), config).unwrap();
    balancer.run(&format!("systemctl start lb\n{names}"));
    // It asks this test for the restart, and waits for that.
    balancer.add_program("ssh", "#!/bin/sh\ntouch /run/$1; while [ -e /run/$1 ]; do sleep 0.1; done");
    await_pools(std::slice::from_ref(&balancer), "2/2");
    let traffic = Traffic::start(&site.client, &[vip()], &[]);
    let mut job = Process::start(&mut balancer.command(&deploy), &balancer.file("/run/deploy.log")).unwrap();
    for backend in 0..2 {
        let request = balancer.file(&format!("/run/web{}", backend + 1));
        job.wait_for("a restart", || request.exists().then_some(())).unwrap();
        drop(servers.remove(0));
        assert_eq!(Crowd::open(&site.client, vip(), 30).unwrap().spread(2)[backend], 0);
        servers.push(serve(&site.backends[backend], backend));
        fs::remove_file(request).unwrap();
    }
    assert!(job.wait().unwrap().success(), "{}", job.log());
    traffic.assert_no_failure();
}
