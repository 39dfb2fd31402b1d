//! `docs/openapi.json` says what the daemon does.

use std::collections::BTreeSet;

use lb_tests::{Balancer, eventually};
use serde_json::{Value, json};

use crate::all_features::AllFeatures;

const ROUTER_SOURCE: &str = include_str!("../../../lb-userspace/crates/daemon/src/api/server.rs");

struct Spec(Value);

impl Spec {
    fn resolve<'a>(&'a self, part: &'a Value) -> &'a Value {
        part["$ref"].as_str().map_or(part, |path| self.0.pointer(&path[1..]).unwrap())
    }

    /// Stricter than JSON Schema: a field that the schema lacks is a mistake too.
    fn check(&self, schema: &Value, value: &Value) -> Result<(), String> {
        let schema = self.resolve(schema);
        if let Some(choices) = schema["anyOf"].as_array() {
            return self.check(&choices[usize::from(value.is_null())], value);
        }
        let kinds: &[&str] = match value {
            Value::Null => &["null"],
            Value::Bool(_) => &["boolean"],
            Value::Number(number) if number.is_f64() => &["number"],
            Value::Number(_) => &["integer", "number"],
            Value::String(_) => &["string"],
            Value::Array(_) => &["array"],
            Value::Object(_) => &["object"],
        };
        let allowed = schema["type"].as_array().map_or(std::slice::from_ref(&schema["type"]), Vec::as_slice);
        let is_listed = schema["enum"].as_array().is_none_or(|values| values.contains(value));
        let required = schema["required"].as_array().into_iter().flatten();
        if !allowed.iter().any(|it| kinds.contains(&it.as_str().unwrap())) || !is_listed {
            return Err(format!("{value} does not fit {schema}"));
        } else if let Some(missing) =
            required.into_iter().find(|it| value.get(it.as_str().unwrap()).is_none())
        {
            return Err(format!("{missing} is missing"));
        }
        value.as_array().into_iter().flatten().try_for_each(|item| self.check(&schema["items"], item))?;
        value.as_object().into_iter().flatten().try_for_each(|(name, field)| {
            let described = schema["properties"]
                .get(name)
                .or(schema.get("additionalProperties").filter(|it| it.is_object()));
            described
                .map_or(Err("it is not described".into()), |it| self.check(it, field))
                .map_err(|why| format!("{name}: {why}"))
        })
    }

    /// Its method and its description.
    fn operation(&self, path: &str) -> (&String, &Value) {
        self.0["paths"][path]
            .as_object()
            .unwrap_or_else(|| panic!("{path} is not described"))
            .iter()
            .next()
            .unwrap()
    }

    /// Holds the answer to its schema, and also the request, if that succeeds. Returns the status and the first object.
    #[track_caller]
    fn call(&self, node: &Balancer, target: &str, body: &Value) -> (u16, Value) {
        let (method, operation) = self.operation(target.split('?').next().unwrap());
        let (status, kind, text) = request(node, method, target, body);
        let response =
            operation["responses"].get(status.to_string()).unwrap_or(&operation["responses"]["default"]);
        let answer = serde_json::from_str(text.lines().next().unwrap()).unwrap();
        self.check(&self.resolve(response)["content"][kind]["schema"], &answer)
            .unwrap_or_else(|why| panic!("{target}: {why}"));
        if status == 200 && !body.is_null() {
            self.check(&operation["requestBody"]["content"]["application/json"]["schema"], body).unwrap();
        }
        (status, answer)
    }
}

/// The status, the media type and the text of the answer.
fn request(node: &Balancer, method: &str, target: &str, body: &Value) -> (u16, String, String) {
    let mut curl = node.wrapper("curl");
    // A trace never ends by itself.
    let limit = if target.starts_with("/v1/trace?frames") { "5" } else { "60" };
    curl.args([
        "-s",
        "-m",
        limit,
        "--unix-socket",
        "lb.sock",
        "--noproxy",
        "*",
        "-X",
        &method.to_uppercase(),
    ]);
    if !body.is_null() {
        curl.args(["--json", &body.to_string()]);
    }
    let output =
        curl.args(["-w", "\n%{http_code} %{content_type}", &format!("http://lb{target}")]).output().unwrap();
    let printed = String::from_utf8(output.stdout).unwrap();
    let (text, last) = printed.rsplit_once('\n').unwrap();
    (last[..3].parse().unwrap(), last[4..].into(), text.into())
}

/// The names that a refusal offers in place of an unknown one.
fn offered(refusal: &Value) -> BTreeSet<String> {
    let choices = refusal["cause"].as_str().unwrap().split_once("expected").unwrap().1;
    choices.split('`').skip(1).step_by(2).map(String::from).collect()
}

#[test]
fn the_openapi_file_has_every_route_with_its_real_requests_and_answers() {
    let (spec, lab) = (
        Spec(serde_json::from_str(include_str!("../../../docs/openapi.json")).unwrap()),
        AllFeatures::start(),
    );
    let (node, described) = (&lab.cluster.balancers[0], spec.0["paths"].as_object().unwrap());
    let mut routes = BTreeSet::new();
    for route in ROUTER_SOURCE.split('"').filter(|text| text.starts_with("/v1/")) {
        let refusal = || {
            serde_json::from_str(&request(node, "post", &route.replace("{verb}", "x"), &Value::Null).2)
                .unwrap()
        };
        let verbs = if route.ends_with("{verb}") { offered(&refusal()) } else { [String::new()].into() };
        routes.extend(verbs.iter().map(|verb| route.replace("{verb}", verb)));
    }
    assert_eq!(routes, described.keys().cloned().collect());

    for path in described.keys() {
        let operation = spec.operation(path).1;
        if let Some(parameters) = operation["parameters"].as_array() {
            let names = parameters.iter().map(|it| it["name"].as_str().unwrap().into()).collect();
            assert_eq!(offered(&spec.call(node, &format!("{path}?x=1"), &Value::Null).1), names, "{path}");
        } else if let Some(schema) = operation.pointer("/requestBody/content/application~1json/schema") {
            let names = spec.resolve(schema)["properties"].as_object().unwrap().keys().cloned().collect();
            assert_eq!(offered(&spec.call(node, path, &json!({ "x": 1 })).1), names, "{path}");
        }
    }

    eventually("the other node's report", || {
        lab.cluster.balancers[1].status().unwrap().kubernetes.unwrap().problems.len() == 1
    });
    assert_eq!(spec.call(&lab.cluster.balancers[1], "/v1/status", &Value::Null).0, 200);
    let (spare, none) = (json!({ "address": "10.0.1.7", "service": "web", "weight": 2 }), Value::Null);
    let client = lab.crowd.0[0].stream.local_addr().unwrap();
    let services = std::fs::read_to_string(node.file("services.toml")).unwrap();
    let calls = [
        ("backend/add", spare.clone()),
        ("backend/weight", spare),
        ("backend/drain", json!({ "address": "10.0.1.7", "deadline_seconds": 60 })),
        ("backend/enable", json!({ "address": "10.0.1.7" })),
        ("backend/remove", json!({ "address": "10.0.1.7" })),
        (
            "service/add",
            json!({ "name": "new", "vips": ["203.0.113.11:80"], "mode": "gue", "algorithm": "ring" }),
        ),
        ("service/remove", json!({ "service": "new" })),
        ("deny/add", json!({ "prefixes": ["192.0.2.0/24"], "seconds": 600 })),
        ("deny", none.clone()),
        ("deny/remove", json!({ "prefixes": ["192.0.2.0/24"] })),
        ("reload", json!({ "dry_run": true })),
        ("config/push", json!({ "config": services })),
        (&format!("explain?source={client}&vip=web&owners=2"), none.clone()),
        ("flows/kill", json!({ "client_port": client.port() })),
    ];
    let plain = "ping status table?service=web events?after=1 flows trace?frames=true config node fleet node/drain node/enable";
    let mut uncalled: BTreeSet<_> = routes.iter().map(|it| &it[4..]).collect();
    for (target, body) in calls.iter().cloned().chain(plain.split(' ').map(|it| (it, none.clone()))) {
        let (status, answer) = spec.call(node, &format!("/v1/{target}"), &body);
        assert_eq!(status, 200, "{target}: {answer}");
        uncalled.remove(target.split('?').next().unwrap());
    }
    // These two have work to do only after a failure of etcd or of a node.
    assert_eq!(uncalled, ["config/recover", "node/forget"].into());
    spec.call(node, "/v1/config/recover", &json!({ "keep": "node", "dry_run": true }));
    spec.call(node, "/v1/node/forget", &json!({ "node": "nobody" }));
}
