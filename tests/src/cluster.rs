//! A real Kubernetes API server on a real etcd, and nodes that run the real kube-proxy. There is no kubelet and no
//! controller, so a test writes the `EndpointSlices` itself.
//!
//! Node N is the lab's backend N. Its pods share one host behind it, and the router has routes to them.

use std::fs;
use std::io::Write;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::PathBuf;
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::{Addresses, Balancer, Etcd, Family, Host, Process, Server, Site, binary, shell};

const ADDRESS: &str = "10.0.2.1";
const ADMIN_TOKEN: &str = "token-of-the-lab";

/// Its server answers on TCP and UDP port 8080 with `number`.
#[derive(Clone, Copy, Debug)]
pub struct Pod {
    pub node: usize,
    pub number: u8,
    pub is_terminating: bool,
}

impl Pod {
    pub const PORT: u16 = 8080;

    pub fn new(node: usize, number: u8) -> Self {
        Self { node, number, is_terminating: false }
    }

    pub fn terminating(self) -> Self {
        Self { is_terminating: true, ..self }
    }

    pub fn addresses(self) -> Addresses {
        pod_network(self.node, self.number + 10)
    }
}

fn pod_network(node: usize, host: u8) -> Addresses {
    Addresses(
        Ipv4Addr::new(10, 244, node as u8, host),
        Ipv6Addr::new(0xfd00, 0x244, node as u16, 0, 0, 0, 0, host.into()),
    )
}

pub struct Cluster {
    pub daemons: Vec<Option<Process>>,
    pub balancers: Vec<Balancer>,
    pub api_server: Option<Process>,
    pub nodes: Vec<Host>,
    pod_hosts: Vec<Host>,
    proxies: Vec<Process>,
    pub etcd: Etcd,
    pub site: Site,
}

impl Cluster {
    /// With the shipped `rbac.yaml` applied, and no daemon yet. Each balancer has a `kubeconfig` of its `ServiceAccount`.
    pub fn new(balancers: usize, nodes: usize) -> Self {
        let site = Site::new(balancers, 0).unwrap();
        site.route_vips(&(0..balancers).collect::<Vec<_>>()).unwrap();
        let mut cluster = Self {
            daemons: (0..balancers).map(|_| None).collect(),
            balancers: site.balancers.iter().map(|host| Balancer::new(host, &binary()).unwrap()).collect(),
            api_server: None,
            nodes: Vec::new(),
            pod_hosts: Vec::new(),
            proxies: Vec::new(),
            etcd: Etcd::start(&site, 1, false),
            site,
        };
        fs::write(cluster.file("tokens"), format!("{ADMIN_TOKEN},admin,admin,system:masters\n")).unwrap();
        fs::write(cluster.file("admin"), cluster.kubeconfig(ADMIN_TOKEN)).unwrap();
        let key = cluster.file("accounts.key");
        shell(
            &cluster.site.client,
            &format!("openssl ecparam -name prime256v1 -genkey -noout -out {}", key.display()),
        );
        cluster.start_api_server();
        cluster.apply(&fs::read_to_string("../packaging/kubernetes/rbac.yaml").unwrap());
        let kubeconfig = cluster.kubeconfig(&cluster.token());
        cluster.balancers.iter().for_each(|it| fs::write(it.file("kubeconfig"), &kubeconfig).unwrap());
        (0..nodes).for_each(|node| cluster.add_node(node));
        cluster
    }

    /// In the API server's folder.
    pub fn file(&self, name: &str) -> PathBuf {
        self.etcd.folder.path().join(name)
    }

    /// One of lb's `ServiceAccount`.
    pub fn token(&self) -> String {
        self.kubectl("create token lb --namespace lb-system").trim().to_owned()
    }

    fn kubeconfig(&self, token: &str) -> String {
        let cluster = json!({ "server": format!("https://{ADDRESS}:6443"), "certificate-authority": self.file("apiserver.crt") });
        let config = json!({
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{ "name": "lab", "cluster": cluster }],
            "users": [{ "name": "lab", "user": { "token": token } }],
            "contexts": [{ "name": "lab", "context": { "cluster": "lab", "user": "lab" } }],
            "current-context": "lab",
        });
        config.to_string()
    }

    /// With none of this machine's proxies and kubeconfigs.
    pub fn command(&self, host: &Host, line: &str) -> Command {
        let mut words = line.split_whitespace();
        let mut command = host.command(words.next().unwrap());
        command
            .args(words)
            .current_dir(self.file(""))
            .env_clear()
            .env("PATH", std::env::var_os("PATH").unwrap());
        command.env("HOME", self.file("")).env("KUBECONFIG", self.file("admin"));
        command
    }

    pub fn start_api_server(&mut self) {
        let line = format!(
            "kube-apiserver --etcd-servers {} --advertise-address {ADDRESS} --cert-dir . --token-auth-file tokens
             --authorization-mode RBAC --service-account-issuer https://lab --service-account-key-file accounts.key
             --service-account-signing-key-file accounts.key --service-cluster-ip-range 10.96.0.0/16,fd00:96::/112",
            self.etcd.urls()[0]
        );
        let mut server =
            Process::start(&mut self.command(&self.etcd.hosts[0], &line), &self.file("api.log")).unwrap();
        let is_ready = || {
            self.curl("/readyz").args(["--max-time", "2"]).output().unwrap().status.success().then_some(())
        };
        server.wait_for("the API server", is_ready).unwrap();
        self.api_server = Some(server);
    }

    /// As the administrator. It starts faster than kubectl.
    pub fn curl(&self, path: &str) -> Command {
        let mut curl = self.command(
            &self.etcd.hosts[0],
            "curl --silent --fail-with-body --cacert apiserver.crt --oauth2-bearer",
        );
        curl.arg(ADMIN_TOKEN).arg(format!("https://{ADDRESS}:6443{path}"));
        curl
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Value {
        serde_json::from_slice(&self.curl(path).output().unwrap().stdout).unwrap()
    }

    #[track_caller]
    fn run(command: &mut Command, input: &str) -> String {
        let mut child =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
        let output = child.wait_with_output().unwrap();
        let printed = String::from_utf8_lossy(&output.stdout).into_owned();
        assert!(
            output.status.success(),
            "{command:?} failed: {printed}{}",
            String::from_utf8_lossy(&output.stderr)
        );
        printed
    }

    #[track_caller]
    pub fn kubectl(&self, arguments: &str) -> String {
        Self::run(&mut self.command(&self.etcd.hosts[0], &format!("kubectl {arguments}")), "")
    }

    #[track_caller]
    pub fn apply(&self, manifests: &str) {
        Self::run(
            &mut self.command(&self.etcd.hosts[0], "kubectl apply --server-side --force-conflicts -f -"),
            manifests,
        );
    }

    /// Creates or replaces the test's part of the object at `path`.
    #[track_caller]
    pub fn put(&self, path: &str, object: &Value) {
        let mut curl = self.curl(&format!("{path}?fieldManager=test&force=true"));
        curl.args(["-X", "PATCH", "-H", "Content-Type: application/apply-patch+yaml", "--data-binary", "@-"]);
        Self::run(&mut curl, &object.to_string());
    }

    fn add_node(&mut self, node: usize) {
        let (own, name) = (Addresses::backend(node), format!("node{node}"));
        let (host, pods) = (self.site.add_host(&name, own).unwrap(), Host::new().unwrap());
        host.set_forwarding(true).unwrap();
        pods.connect("eth0", &host, "pods").unwrap();
        pods.settle(pod_network(node, 2), 24, pod_network(node, 1)).unwrap();
        for (family, network) in Family::BOTH.into_iter().zip(pod_network(node, 1).nets(24)) {
            host.add_address("pods", network).unwrap();
            self.site.router.set_route(network.trunc(), &[own.of(family)]).unwrap();
        }
        let addresses = Family::BOTH.map(|family| json!({ "type": "InternalIP", "address": own.of(family) }));
        let object = json!({ "metadata": { "name": name }, "status": { "addresses": addresses } });
        Self::run(self.curl("/api/v1/nodes").args(["--json", "@-"]), &object.to_string());
        let line = format!(
            "kube-proxy --kubeconfig admin --proxy-mode nftables --hostname-override {name} --oom-score-adj 0
             --conntrack-max-per-core 0 --conntrack-tcp-timeout-established 0 --conntrack-tcp-timeout-close-wait 0
             --cluster-cidr 10.244.0.0/16,fd00:244::/32"
        );
        self.proxies.push(
            Process::start(&mut self.command(&host, &line), &self.file(&format!("{name}.log"))).unwrap(),
        );
        self.nodes.push(host);
        self.pod_hosts.push(pods);
    }

    pub fn start_pod(&self, pod: Pod) -> Server {
        let host = &self.pod_hosts[pod.node];
        Family::BOTH.into_iter().for_each(|it| host.add_address("eth0", pod.addresses().of(it)).unwrap());
        Server::start(host, pod.number, &Family::BOTH.map(|it| pod.addresses().at(it, Pod::PORT))).unwrap()
    }

    /// A dual-stack Service of our class in the namespace `default`. `spec` adds to that, or replaces keys.
    /// `annotations` are ours, without their prefix. Its TCP ports are 80 and 81, and its UDP port is 53.
    #[track_caller]
    pub fn set_service(&self, name: &str, annotations: &[(&str, &str)], spec: &Value) {
        let port = |name, port, protocol| json!({ "name": name, "port": port, "protocol": protocol, "targetPort": Pod::PORT });
        let mut all = json!({
            "type": "LoadBalancer",
            "loadBalancerClass": "lb.internal/xdp",
            "ipFamilyPolicy": "RequireDualStack",
            "ports": [port("web", 80, "TCP"), port("other", 81, "TCP"), port("dns", 53, "UDP")],
        });
        spec.as_object().unwrap().iter().for_each(|(key, value)| all[key] = value.clone());
        all.as_object_mut().unwrap().retain(|_, value| !value.is_null());
        let annotations: Value =
            annotations.iter().map(|(key, value)| (format!("lb.internal/{key}"), *value)).collect();
        let metadata = json!({ "name": name, "annotations": annotations });
        let object = json!({ "apiVersion": "v1", "kind": "Service", "metadata": metadata, "spec": all });
        self.put(&format!("/api/v1/namespaces/default/services/{name}"), &object);
    }

    #[track_caller]
    pub fn set_pods(&self, service: &str, pods: &[Pod]) {
        for (family, kind) in Family::BOTH.into_iter().zip(["IPv4", "IPv6"]) {
            let endpoint = |pod: &Pod| {
                let conditions = json!({ "ready": !pod.is_terminating, "serving": true, "terminating": pod.is_terminating });
                json!({ "addresses": [pod.addresses().of(family)], "nodeName": format!("node{}", pod.node), "conditions": conditions })
            };
            let ports = [("web", "TCP"), ("other", "TCP"), ("dns", "UDP")];
            let name = format!("{service}-{}", kind.to_lowercase());
            let object = json!({
                "apiVersion": "discovery.k8s.io/v1",
                "kind": "EndpointSlice",
                "metadata": { "name": name, "labels": { "kubernetes.io/service-name": service } },
                "addressType": kind,
                "ports": ports.map(|(name, protocol)| json!({ "name": name, "protocol": protocol, "port": Pod::PORT })),
                "endpoints": pods.iter().map(endpoint).collect::<Value>(),
            });
            self.put(&format!("/apis/discovery.k8s.io/v1/namespaces/default/endpointslices/{name}"), &object);
        }
    }

    #[track_caller]
    pub fn service(&self, name: &str) -> Value {
        self.get(&format!("/api/v1/namespaces/default/services/{name}"))
    }

    /// Those in its status.
    #[track_caller]
    pub fn addresses(&self, name: &str) -> Vec<IpAddr> {
        let ingress = self.service(name)["status"]["loadBalancer"]["ingress"].take();
        ingress
            .as_array()
            .into_iter()
            .flatten()
            .map(|it| it["ip"].as_str().unwrap().parse().unwrap())
            .collect()
    }

    /// `lb run` with `flags`, as the `ServiceAccount`.
    pub fn run_command(&self, balancer: usize, flags: &str) -> Command {
        let mut command = self.balancers[balancer].command(&format!("run {flags}"));
        for name in ["HTTPS_PROXY", "https_proxy", "KUBECONFIG"] {
            command.env_remove(name);
        }
        command
    }

    /// With its `lb.toml`.
    #[track_caller]
    pub fn start(&mut self, balancer: usize) {
        let flags = format!(
            "--config lb.toml --kubernetes --kubeconfig kubeconfig --node-name lb{balancer} --metrics 127.0.0.1:9464"
        );
        self.daemons[balancer] =
            Some(self.balancers[balancer].start(&mut self.run_command(balancer, &flags)).unwrap());
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            return;
        }
        let logs = self.balancers.iter().map(|it| it.file("log")).chain([self.file("node0.log")]);
        for log in logs {
            let text = fs::read_to_string(&log).unwrap_or_default();
            let lines: Vec<_> = text.lines().collect();
            eprintln!(
                "--- the end of {}\n{}",
                log.display(),
                lines[lines.len().saturating_sub(10)..].join("\n")
            );
        }
        let status = self.balancers[0].lb("status").unwrap_or_default();
        eprintln!("--- lb status\n{}", status.chars().take(3000).collect::<String>());
    }
}
