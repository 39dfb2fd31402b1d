//! The shipped dashboard and alert rules, in real Prometheus.

use std::collections::BTreeSet;
use std::fs;

use lb_tests::{Host, Process, eventually};
use serde_json::Value;

use crate::all_features::AllFeatures;

const ALERTS: &str = include_str!("../../../packaging/examples/alerts.yml");
const DASHBOARD: &str = include_str!("../../../packaging/examples/grafana.json");
const MANUAL: &str = include_str!("../../../docs/monitoring.md");
const CONFIG: &str = "
global: { scrape_interval: 1s, evaluation_interval: 1s }
rule_files: [alerts.yml]
scrape_configs: [{ job_name: lb, static_configs: [{ targets: ['10.0.0.1:9464', '10.0.0.2:9464'] }] }]
";

/// Null while Prometheus is starting.
fn ask(host: &Host, path: &str, query: &str) -> Value {
    let mut curl = host.command("curl");
    curl.args(["-sG", "--noproxy", "*", "--data-urlencode", &format!("query={query}")]);
    let output = curl.arg(format!("127.0.0.1:9090/api/v1/{path}")).output().unwrap();
    let mut answer: Value = serde_json::from_slice(&output.stdout).unwrap_or_default();
    assert_ne!(answer["status"], "error", "{query}: {answer}");
    answer["data"].take()
}

fn values(host: &Host, query: &str) -> Vec<f64> {
    let series = ask(host, "query", query)["result"].take();
    series
        .as_array()
        .into_iter()
        .flatten()
        .map(|it| it["value"][1].as_str().unwrap().parse().unwrap())
        .collect()
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

#[test]
fn every_query_of_the_dashboard_has_data_and_the_right_alerts_go_off() {
    let mut lab = AllFeatures::start();
    let (host, folder) = (&lab.cluster.site.router.clone(), tempfile::tempdir().unwrap());
    fs::write(folder.path().join("prometheus.yml"), CONFIG).unwrap();
    // No rule waits, so that each fires in the time of a test.
    let rules: Vec<_> = ALERTS.lines().filter(|line| !line.trim().starts_with("for:")).collect();
    fs::write(folder.path().join("alerts.yml"), rules.join("\n")).unwrap();
    let mut command = host.command("prometheus");
    command.current_dir(&folder).args(["--config.file=prometheus.yml", "--storage.tsdb.path=data"]);
    let _prometheus = Process::start(&mut command, &folder.path().join("log")).unwrap();

    let dashboard: Value = serde_json::from_str(DASHBOARD).unwrap();
    let targets: Vec<_> = list(&dashboard["panels"]).flat_map(|panel| list(&panel["targets"])).collect();
    assert!(targets.len() > 20);
    for target in targets {
        let query = target["expr"].as_str().unwrap().replace("$__rate_interval", "1m");
        let query = query.replace("$node", ".*").replace("$service", ".*");
        eventually(&query, || values(host, &query).iter().any(|it| it.is_finite()));
        let labels = ask(host, "query", &query)["result"][0]["metric"].take();
        for label in target["legendFormat"].as_str().unwrap().split("{{").skip(1) {
            assert!(labels[label.split('}').next().unwrap()].is_string(), "{target}: {labels}");
        }
    }
    for variable in list(&dashboard["templating"]["list"]).filter(|it| it["type"] == "query") {
        let arguments = variable["query"].as_str().unwrap().strip_prefix("label_values(").unwrap();
        let (metric, label) = arguments.trim_end_matches(')').split_once(", ").unwrap();
        assert!(values(host, &format!("count by ({label}) ({metric})")).len() >= 2, "{variable}");
    }
    for query in [
        r#"rate(lb_service_drops_total{service="empty",reason="no_backend"}[1m])"#,
        r#"rate(lb_backend_packets_total{service="nat"}[1m])"#,
        r#"rate(lb_backend_checks_total{backend="10.0.1.2",result="passed"}[1m])"#,
        r#"lb_backend_check_seconds{backend="10.0.1.2"}"#,
        r#"lb_backend_drain_deadline_seconds and on (service, backend) lb_backend_info{name="web1"}"#,
    ] {
        eventually(query, || matches!(values(host, query)[..], [value] if value > 0.0));
    }
    assert_eq!(values(host, r#"lb_service_drops_total{service="web"} > 0"#), [0.0; 0]);

    let words = ALERTS.split(|it: char| !it.is_alphanumeric() && it != '_');
    for metric in words.filter(|word| word.starts_with("lb_")) {
        eventually(metric, || !values(host, metric).is_empty());
    }
    let names = ask(host, "label/__name__/values", "");
    let names: Vec<_> = list(&names).filter_map(Value::as_str).filter(|it| it.starts_with("lb_")).collect();
    assert!(names.len() > 50);
    for name in names {
        let family =
            ["_bucket", "_sum", "_count"].iter().find_map(|it| name.strip_suffix(it)).unwrap_or(name);
        assert!(MANUAL.contains(&format!("`{family}`")), "the manual lacks {family}");
    }
    let await_alerts = |wanted: &str| {
        eventually(&format!("only {wanted}"), || {
            let alerts = ask(host, "alerts", "");
            let firing: BTreeSet<_> =
                list(&alerts["alerts"]).filter_map(|it| it["labels"]["alertname"].as_str()).collect();
            for alert in list(&alerts["alerts"]) {
                let summary = alert["annotations"]["summary"].as_str().unwrap();
                assert!(
                    !summary.contains("  ") && !summary.contains(" ."),
                    "a label is missing in: {summary}"
                );
            }
            firing == wanted.split(' ').collect()
        });
    };
    let of_the_first_node = "LbBackendDown LbNotServing LbPeerNotInSync LbServiceHasNoBackend";
    await_alerts(&format!("{of_the_first_node} LbKubernetesServiceRefused"));
    (lab.cluster.daemons[1], lab.cluster.etcd.members[0]) = (None, None);
    await_alerts(&format!("{of_the_first_node} LbDaemonDown LbNotFollowingEtcd"));
    let groups = ask(host, "rules", "");
    let healthy = list(&groups["groups"][0]["rules"]).filter(|rule| rule["health"] == "ok").count();
    assert_eq!((healthy, lab.crowd.count_broken()), (ALERTS.matches("- alert:").count(), 0));
    lab.traffic.assert_no_failure();
}
