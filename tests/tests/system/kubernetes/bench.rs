//! How long 1,000 Services with 10,000 endpoints take to be served, against the same config from a file.

use std::fmt::Write;
use std::fs;
use std::time::{Duration, Instant};

use lb_tests::{Cluster, Family, Host, Server, Signal, wait_for};
use serde_json::{Value, json};

const SERVICES: usize = 1000;
const ENDPOINTS: usize = 10;
const ROUNDS: usize = 5;

fn create_all(cluster: &Cluster) {
    let mut objects = String::new();
    for index in 0..SERVICES {
        let endpoint = |it: usize| json!({ "addresses": [format!("10.244.{}.{}", it / 250, 1 + it % 250)] });
        let name = format!("s{index}");
        let service = json!({
            "apiVersion": "v1",
            "kind": "Service",
            "metadata": { "name": name },
            "spec": {
                "type": "LoadBalancer",
                "loadBalancerClass": "lb.internal/xdp",
                "allocateLoadBalancerNodePorts": false,
                "ports": [{ "port": 80 }],
            },
        });
        let slice = json!({
            "apiVersion": "discovery.k8s.io/v1",
            "kind": "EndpointSlice",
            "metadata": { "name": name, "labels": { "kubernetes.io/service-name": name } },
            "addressType": "IPv4",
            "ports": [{ "port": 8080 }],
            "endpoints": (index * ENDPOINTS..).take(ENDPOINTS).map(endpoint).collect::<Value>(),
        });
        writeln!(objects, "{service}\n{slice}").unwrap();
    }
    fs::write(cluster.file("objects.json"), objects).unwrap();
    cluster.kubectl("create --validate=false -f objects.json");
}

/// From the start of a daemon with nothing stored, until every endpoint takes flows.
fn converge(cluster: &Cluster, flags: &str) -> (Duration, lb_tests::Process) {
    let balancer = &cluster.balancers[0];
    fs::remove_dir_all(balancer.file("state")).ok();
    let began = Instant::now();
    let daemon = balancer.start(&mut cluster.run_command(0, flags)).unwrap();
    let asked = wait_for("every endpoint", Duration::from_mins(5), || {
        let (asked, services) = (began.elapsed(), balancer.status()?.services);
        let takers = services.iter().flat_map(|it| &it.backends).filter(|it| it.slots > 0).count();
        if takers < SERVICES * ENDPOINTS {
            // A whole status costs the daemon a tenth of a second.
            std::thread::sleep(Duration::from_millis(500));
        }
        Ok((takers == SERVICES * ENDPOINTS).then_some(asked))
    });
    (asked.unwrap(), daemon)
}

#[test]
#[ignore = "a benchmark, which `cargo xtask bench-kubernetes` runs"]
fn a_thousand_services() {
    let cluster = Cluster::new(1, 0);
    let (balancer, network) = (&cluster.balancers[0], "10.244.0.0/16".parse().unwrap());
    let pods: Host = cluster.site.add_host("pods", lb_tests::Addresses::backend(0)).unwrap();
    pods.answer_for(network).unwrap();
    balancer.host.set_route(network, &[lb_tests::Addresses::backend(0).of(Family::V4)]).unwrap();
    let _server = Server::start(&pods, 0, &["0.0.0.0:8080".parse().unwrap()]).unwrap();
    create_all(&cluster);
    let config = "interfaces = ['eth0']\nannounce = 'route'\n[kubernetes]\nbackends = 'pods'\npool = { addresses = '100.64.0.0/21' }";
    fs::write(balancer.file("lb.toml"), config).unwrap();
    let flags = ["--config file.toml", "--config lb.toml --kubernetes --kubeconfig kubeconfig"];

    let (first, daemon) = converge(&cluster, flags[1]);
    fs::write(balancer.file("file.toml"), balancer.lb("config export --resolved").unwrap()).unwrap();
    daemon.stop(Signal::SIGTERM).unwrap();
    let mut times = [Vec::new(), Vec::new()];
    for (flags, source) in flags.iter().zip(0..).cycle().take(2 * ROUNDS) {
        let (time, daemon) = converge(&cluster, flags);
        times[source].push(time.as_secs_f64());
        daemon.stop(Signal::SIGTERM).unwrap();
    }
    times.iter_mut().for_each(|it| it.sort_by(f64::total_cmp));
    let [file, listed] = [0, 1].map(|source| times[source][ROUNDS / 2]);
    println!("from a file:                     {file:.2} s, of {:.2?}", times[0]);
    println!(
        "from the API server:             {listed:.2} s, of {:.2?}: {:.2} times the file",
        times[1],
        listed / file
    );
    println!(
        "the same, giving out addresses:  {:.2} s, once: {:.2} times the file",
        first.as_secs_f64(),
        first.as_secs_f64() / file
    );
}
