//! Two nodes that use every feature between them, under traffic, for the tests that read all that a daemon reports.
//!
//! They are each other's peers. The first follows etcd and has the traffic; the second follows Kubernetes.

use std::fs;
use std::net::SocketAddr;

use lb_tests::{
    Addresses, Cluster, Crowd, DnsServer, Family, ROUTER, SMALL, Server, Traffic, VIP, eventually, shell,
};
use serde_json::json;

use crate::programs::Scripts;

const SERVICES: &str = "
[[service]]
name = 'web'
vip = '203.0.113.10:80'
client_rate = 10_000
check = ['syn', { kind = 'exec', command = ['true'], timeout = '20s', interval = '20s' }]
discover = { dns = 'web.example', servers = ['10.0.0.254'] }
backends = [{ address = '10.0.1.1', name = 'web1' }, { address = '10.0.1.3', name = 'dead' }]
[[service]]
name = 'nat'
vip = '[2001:db8:f::10]:80'
mode = 'fullnat'
persistence = '1m'
backends = ['2001:db8:1::1:1']
[[service]]
name = 'empty'
vip = '203.0.113.10:81'
[[service]]
name = 'quic'
vip = '203.0.113.10:443/udp'
affinity = 'quic'
check = 'none'
quic_lb = { config_id = 0, server_id_length = 2, nonce_length = 4 }
backends = [{ address = '10.0.1.1', server_id = '0001' }]
";

pub struct AllFeatures {
    pub traffic: Traffic,
    /// Some of its connections keep `web1` draining.
    pub crowd: Crowd,
    pub cluster: Cluster,
    _rest: (Vec<Server>, DnsServer, Scripts),
}

impl AllFeatures {
    pub fn start() -> Self {
        let (mut cluster, scripts) = (Cluster::new(2, 0), Scripts::new(&[("true", "true")]));
        cluster.site.route_vips(&[0]).unwrap();
        let backend = |index: usize| {
            let (own, name) = (Addresses::backend(index), format!("backend{index}"));
            let host = cluster.site.add_host(&name, own).unwrap();
            host.hold(VIP.of(Family::V4)).unwrap();
            let server = Server::start(&host, index as u8, &[VIP.at(Family::V4, 80), own.at(Family::V6, 80)]);
            (server.unwrap(), host)
        };
        let (servers, hosts) = (0..2).map(backend).unzip();
        cluster.site.backends = hosts;
        let dns = DnsServer::start(&cluster.site.router, ROUTER.at(Family::V4, 53));
        dns.set("web.example 60 10.0.1.2");
        cluster.set_service("good", &[], &json!({ "ipFamilyPolicy": "SingleStack" }));
        cluster.set_service("bad", &[("mode", "teleport")], &json!({}));

        let etcd = format!("--etcd {}", cluster.etcd.urls()[0]);
        let own = [
            (
                "nat_sources = ['2001:db8:f::99']\ndeny_file = 'denied'",
                format!("{etcd} --allow-exec {}", scripts.path("bin").display()),
            ),
            (
                "[[kubernetes.pool]]\naddresses = ['203.0.113.32/27']",
                "--kubernetes --kubeconfig kubeconfig".into(),
            ),
        ];
        fs::write(cluster.balancers[0].file("services.toml"), SERVICES).unwrap();
        cluster.balancers[0].lb(&format!("config push services.toml {etcd}")).unwrap();
        for (index, (keys, flags)) in own.iter().enumerate() {
            let node = &cluster.balancers[index];
            let files = format!("umask 077; echo {} > sync.key; echo 192.0.2.9 > denied", "5a".repeat(32));
            shell(&node.host, &format!("cd '{}'; {files}", node.file("").display()));
            let config =
                format!("{SMALL}peers = ['10.0.0.1', '10.0.0.2']\nsync_key_file = 'sync.key'\n{keys}");
            fs::write(node.file("lb.toml"), config).unwrap();
            let flags = format!("--config lb.toml --metrics 0.0.0.0:9464 --node-name n{index} {flags}");
            cluster.daemons[index] = Some(node.launch(&mut cluster.run_command(index, &flags)).unwrap());
        }
        for (node, daemon) in cluster.balancers.iter().zip(&mut cluster.daemons) {
            node.await_ready(daemon.as_mut().unwrap()).unwrap();
        }
        let takers = || {
            cluster.balancers[0].status().unwrap().services[0]
                .backends
                .iter()
                .filter(|it| it.slots > 0)
                .count()
        };
        eventually("both backends", || takers() == 2);
        let served = Family::BOTH.map(|family| VIP.at(family, 80));
        let crowd = Crowd::open(&cluster.site.client, served[0], 30).unwrap();
        cluster.balancers[0].lb("backend drain web1 --deadline 1h").unwrap();
        let traffic = Traffic::start(&cluster.site.client, &served, &[SocketAddr::new(served[0].ip(), 81)]);
        Self { traffic, crowd, cluster, _rest: (servers, dns, scripts) }
    }
}
