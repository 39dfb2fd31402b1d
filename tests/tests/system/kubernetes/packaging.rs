//! The OCI image, run by runc as a kubelet would run the shipped `DaemonSet`.

use std::fs;
use std::path::Path;

use lb_tests::{Cluster, Pod, Process, Signal, eventually, shell};
use serde_json::{Value, json};

use super::crowd;
use crate::packaging::package;

/// Ends its container when dropped, which the death of runc would not.
struct Container<'a> {
    cluster: &'a Cluster,
    runc: Process,
}

fn runc(cluster: &Cluster, arguments: &str) -> std::process::Command {
    let mut command = cluster.balancers[0].wrapper("runc");
    command.args(["--root", "runc"]).args(arguments.split(' '));
    command
}

impl<'a> Container<'a> {
    fn start(cluster: &'a Cluster) -> Self {
        let mut runc = cluster.balancers[0]
            .launch(&mut runc(cluster, "run --no-new-keyring --bundle bundle lb"))
            .unwrap();
        cluster.balancers[0].await_ready(&mut runc).unwrap();
        Self { cluster, runc }
    }
}

impl Drop for Container<'_> {
    fn drop(&mut self) {
        runc(self.cluster, "delete --force lb").output().ok();
    }
}

/// Gives the bundle what the pod's spec asks for, and what a kubelet adds to every pod.
fn as_in_pod(cluster: &Cluster, pod: &Value, pins: &Path) {
    let (balancer, container) = (&cluster.balancers[0], &pod["containers"][0]);
    let mut config: Value =
        serde_json::from_slice(&fs::read(balancer.file("bundle/config.json")).unwrap()).unwrap();
    let strings = |list: &Value| -> Vec<String> { serde_json::from_value(list.clone()).unwrap() };
    let process = &mut config["process"];
    process["args"] = json!([strings(&process["args"]), strings(&container["args"])].concat());
    process["env"] = json!(["KUBERNETES_SERVICE_HOST=10.0.2.1", "KUBERNETES_SERVICE_PORT=6443"]);
    let added: Vec<_> = strings(&container["securityContext"]["capabilities"]["add"])
        .iter()
        .map(|it| format!("CAP_{it}"))
        .collect();
    process["capabilities"] = json!({ "bounding": added, "effective": added, "permitted": added });
    (process["terminal"], process["rlimits"]) = (false.into(), json!([]));
    config["root"]["readonly"] = container["securityContext"]["readOnlyRootFilesystem"].clone();
    assert_eq!(pod["hostNetwork"], true);
    config["linux"]["namespaces"].as_array_mut().unwrap().retain(|it| it["type"] != "network");

    ["config", "state", "account"].iter().for_each(|name| fs::create_dir(balancer.file(name)).unwrap());
    let files = cluster.get("/api/v1/namespaces/lb-system/configmaps/lb");
    fs::write(balancer.file("config/lb.toml"), files["data"]["lb.toml"].as_str().unwrap()).unwrap();
    fs::write(balancer.file("account/token"), cluster.token()).unwrap();
    fs::write(balancer.file("account/namespace"), "lb-system").unwrap();
    fs::copy(cluster.file("apiserver.crt"), balancer.file("account/ca.crt")).unwrap();
    let account = json!({ "name": "account", "mountPath": "/var/run/secrets/kubernetes.io/serviceaccount" });
    for mount in container["volumeMounts"].as_array().unwrap().iter().chain([&account]) {
        let source = match mount["name"].as_str().unwrap() {
            "pins" => pins.into(),
            "socket" => balancer.file(""),
            name => balancer.file(name),
        };
        let mount = json!({ "destination": mount["mountPath"], "type": "bind", "source": source, "options": ["bind"] });
        config["mounts"].as_array_mut().unwrap().push(mount);
    }
    fs::write(balancer.file("bundle/config.json"), config.to_string()).unwrap();
}

#[test]
fn the_image_serves_from_inside_a_pod_and_its_replacement_breaks_nothing() {
    let cluster = Cluster::new(1, 1);
    let balancer = &cluster.balancers[0];
    for manifest in ["daemonset", "token"] {
        cluster.apply(&fs::read_to_string(format!("../packaging/kubernetes/{manifest}.yaml")).unwrap());
    }
    let pod =
        cluster.get("/apis/apps/v1/namespaces/lb-system/daemonsets/lb")["spec"]["template"]["spec"].take();
    let tag = pod["containers"][0]["image"].as_str().unwrap().rsplit(':').next().unwrap();
    let (folder, image) = (balancer.file(""), package(".oci.tar"));
    let unpack =
        format!("cd '{}'; mkdir image pins; tar -xf '{}' -C image", folder.display(), image.display());
    shell(&balancer.host, &format!("{unpack}; umoci unpack --image image:{tag} bundle"));
    as_in_pod(&cluster, &pod, &balancer.file("pins"));
    let config: Value =
        serde_json::from_slice(&fs::read(balancer.file("bundle/config.json")).unwrap()).unwrap();
    let stop: Signal =
        config["annotations"]["org.opencontainers.image.stopSignal"].as_str().unwrap().parse().unwrap();

    // runc binds only what is mounted. This thread's own mounts end with it, and so do the pins.
    nix::sched::unshare(nix::sched::CloneFlags::CLONE_NEWNS).unwrap();
    shell(
        &balancer.host,
        &format!("mount --make-rprivate /; mount -t bpf bpf '{}'", balancer.file("pins").display()),
    );
    let mut container = Container::start(&cluster);
    let _server = cluster.start_pod(Pod::new(0, 0));
    cluster.set_service("web", &[], &json!({ "ipFamilyPolicy": "PreferDualStack" }));
    cluster.set_pods("web", &[Pod::new(0, 0)]);
    eventually("a served VIP", || {
        balancer.status().unwrap().services.first().is_some_and(|it| it.obstacle.is_none())
    });
    let mut open = crowd(&cluster, cluster.addresses("web")[0], 80, 50);
    container.runc.signal(stop).unwrap();
    assert!(container.runc.wait().unwrap().success());
    drop(container);
    assert_eq!(open.count_broken(), 0);
    let container = Container::start(&cluster);
    assert_eq!(open.count_broken(), 0);
    drop(container);
    shell(&balancer.host, &format!("umount '{}'", balancer.file("pins").display()));
}
