//! Takes from the API's objects what a balancer needs. The rest changes often, and would cause needless work.

use std::num::NonZeroU16;

use k8s_openapi::api::core::v1::{self as core, Node, Service, ServiceSpec};
use k8s_openapi::api::discovery::v1::{self as discovery, EndpointSlice};
use kube::ResourceExt;
use lb_model::config::ObjectKey;
use lb_model::kubernetes::{
    CONDITION, ClusterNode, ClusterService, Condition, Endpoint, EndpointState, FINALIZER, Ingress, IpMode,
    NodeState, PREFIX, ServicePort, Slice, Spec,
};

pub const SERVICE_LABEL: &str = "kubernetes.io/service-name";
const SOURCE_RANGES: &str = "service.beta.kubernetes.io/load-balancer-source-ranges";
const EXCLUDED: &str = "node.kubernetes.io/exclude-from-external-load-balancers";
const AUTOSCALER_TAINT: &str = "ToBeDeletedByClusterAutoscaler";
const DEFAULT_AFFINITY_SECONDS: u32 = 10_800;

pub fn key(object: &impl ResourceExt) -> ObjectKey {
    ObjectKey { namespace: object.namespace().unwrap_or_default(), name: object.name_any() }
}

/// Whether it is the API server's own Service.
pub fn marks_cluster(key: &ObjectKey) -> bool {
    key.namespace == "default" && key.name == "kubernetes"
}

fn port(number: Option<i32>) -> Option<NonZeroU16> {
    NonZeroU16::new(number?.try_into().ok()?)
}

/// None if it is no balancer's business.
pub fn service(object: &Service) -> Option<ClusterService> {
    let spec = object.spec.as_ref().filter(|spec| spec.type_.as_deref() == Some("LoadBalancer"));
    let (key, has_finalizer) = (key(object), object.finalizers().iter().any(|it| it == FINALIZER));
    if spec.is_none() && !has_finalizer && !marks_cluster(&key) {
        return None;
    }
    let ours =
        |(name, value): (&String, &String)| Some((name.strip_prefix(PREFIX)?.to_owned(), value.clone()));
    let status = object.status.as_ref();
    let ingress = status.and_then(|it| it.load_balancer.as_ref()?.ingress.as_deref()).unwrap_or_default();
    let address = |it: &core::LoadBalancerIngress| {
        let mode = if it.ip_mode.as_deref() == Some("Proxy") { IpMode::Proxy } else { IpMode::Vip };
        Some(Ingress { ip: it.ip.as_ref()?.parse().ok()?, mode })
    };
    let condition = status.and_then(|it| it.conditions.as_ref()?.iter().find(|it| it.type_ == CONDITION));
    Some(ClusterService {
        key,
        uid: object.uid()?,
        version: object.resource_version()?,
        created: object.creation_timestamp().map_or(0, |time| time.0.as_second()),
        is_deleted: object.metadata.deletion_timestamp.is_some(),
        has_finalizer,
        annotations: object.annotations().iter().filter_map(ours).collect(),
        spec: spec.map(|spec| balancer_spec(spec, object.annotations().get(SOURCE_RANGES))),
        ingress: ingress.iter().filter_map(address).collect(),
        condition: condition.map(|it| Condition {
            is_accepted: it.status == "True",
            reason: it.reason.clone(),
            message: it.message.clone(),
        }),
    })
}

fn balancer_spec(spec: &ServiceSpec, annotated_ranges: Option<&String>) -> Spec {
    let service_port = |it: &core::ServicePort| {
        Some(ServicePort {
            name: it.name.clone().unwrap_or_default(),
            protocol: it.protocol.clone().unwrap_or_else(|| "TCP".into()),
            port: port(Some(it.port))?,
            node_port: port(it.node_port),
        })
    };
    let mut source_ranges = spec.load_balancer_source_ranges.clone().unwrap_or_default();
    if let Some(text) = annotated_ranges.filter(|text| source_ranges.is_empty() && !text.trim().is_empty()) {
        source_ranges = text.split(',').map(String::from).collect();
    }
    let timeout = spec.session_affinity_config.as_ref().and_then(|it| it.client_ip.as_ref()?.timeout_seconds);
    let timeout = timeout.and_then(|seconds| seconds.try_into().ok()).unwrap_or(DEFAULT_AFFINITY_SECONDS);
    Spec {
        class: spec.load_balancer_class.clone(),
        families: spec.ip_families.clone().unwrap_or_else(|| vec!["IPv4".into()]),
        needs_all_families: spec.ip_family_policy.as_deref() != Some("PreferDualStack"),
        load_balancer_ip: spec.load_balancer_ip.clone().filter(|it| !it.is_empty()),
        ports: spec.ports.iter().flatten().filter_map(service_port).collect(),
        health_check_node_port: port(spec.health_check_node_port),
        affinity_seconds: (spec.session_affinity.as_deref() == Some("ClientIP")).then_some(timeout),
        source_ranges,
    }
}

/// With the Service that it belongs to.
pub fn slice(object: &EndpointSlice) -> Option<(ObjectKey, std::sync::Arc<Slice>)> {
    let owner = ObjectKey { name: object.labels().get(SERVICE_LABEL)?.clone(), ..key(object) };
    let named = |it: &discovery::EndpointPort| Some((it.name.clone().unwrap_or_default(), port(it.port)?));
    let slice = Slice {
        ports: object.ports.iter().flatten().filter_map(named).collect(),
        endpoints: object.endpoints.iter().filter_map(endpoint).collect(),
    };
    Some((owner, slice.into()))
}

fn endpoint(endpoint: &discovery::Endpoint) -> Option<Endpoint> {
    // The API says that an unset `ready` or `serving` means true, and an unset `terminating` false.
    let conditions = endpoint.conditions.clone().unwrap_or_default();
    let state = match (conditions.ready, conditions.terminating, conditions.serving) {
        (Some(true) | None, ..) => EndpointState::Ready,
        (_, Some(true), Some(true) | None) => EndpointState::Serving,
        (_, Some(true), Some(false)) => EndpointState::Terminating,
        _ => return None,
    };
    Some(Endpoint { ip: endpoint.addresses.first()?.parse().ok()?, node: endpoint.node_name.clone(), state })
}

pub fn node(object: &Node) -> ClusterNode {
    let all = object.status.as_ref().and_then(|it| it.addresses.as_deref()).unwrap_or_default();
    let of_type =
        |wanted| all.iter().filter(move |it| it.type_ == wanted).filter_map(|it| it.address.parse().ok());
    let is_cordoned = object.spec.as_ref().is_some_and(|spec| {
        spec.unschedulable == Some(true) || spec.taints.iter().flatten().any(|it| it.key == AUTOSCALER_TAINT)
    });
    let state = if object.labels().get(EXCLUDED).is_some_and(|value| value != "false") {
        NodeState::Excluded
    } else if is_cordoned || object.metadata.deletion_timestamp.is_some() {
        NodeState::Cordoned
    } else {
        NodeState::Active
    };
    let addresses = of_type("InternalIP").chain(of_type("ExternalIP")).collect();
    ClusterNode { name: object.name_any(), addresses, state }
}
