//! What the leader writes: a Service's status, and Events.

use k8s_openapi::api::core::v1::{Event, EventSource, ObjectReference, Service};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use kube::Api;
use kube::api::{ObjectMeta, Patch, PatchParams, PostParams};
use lb_model::kubernetes::{
    Assignment, CONDITION, ClusterService, Condition, FINALIZER, IN_FORCE, PREFIX, Write,
};
use serde_json::{Value, json};

use super::client::{ApiServer, Failure, request};

/// The status takes the finalizer and the annotation along, as with Kubernetes' own service controller. So all changes
/// at once, and lb needs no right to change a spec.
fn patch(Write { service, assignment }: &Write) -> Value {
    let (mut ingress, mut in_force) = (Vec::new(), None);
    let mut condition = json!({ "type": CONDITION, "$patch": "delete" });
    if let Some(Assignment { ingress: addresses, in_force: choices, condition: wanted }) = assignment {
        ingress.extend(addresses.iter().map(|it| json!({ "ip": it.ip, "ipMode": it.mode })));
        in_force = choices.as_ref();
        let status = if wanted.is_accepted { "True" } else { "False" };
        condition = json!({ "type": CONDITION, "status": status, "reason": wanted.reason, "message": wanted.message });
        if service.condition.as_ref().is_none_or(|it| it.is_accepted != wanted.is_accepted) {
            condition["lastTransitionTime"] = json!(Time(Timestamp::now()));
        }
    }
    let finalizers = if ingress.is_empty() { "$deleteFromPrimitiveList/finalizers" } else { "finalizers" };
    json!({
        "metadata": {
            "uid": service.uid,
            "resourceVersion": service.version,
            finalizers: [FINALIZER],
            "annotations": { format!("{PREFIX}{IN_FORCE}"): in_force },
        },
        "status": { "loadBalancer": { "ingress": ingress }, "conditions": [condition] },
    })
}

impl ApiServer {
    /// It fails if the Service has changed since it was read. `node` signs the Event that a new flaw gets.
    pub async fn write(&self, write: &Write, node: &str) -> Result<(), Failure> {
        let key = &write.service.key;
        let api = Api::<Service>::namespaced(self.client.clone(), &key.namespace);
        let options = PatchParams { field_manager: Some("lb".into()), ..PatchParams::default() };
        let patch = Patch::Strategic(patch(write));
        let patched = async {
            match api.patch_status(&key.name, &options, &patch).await {
                Err(kube::Error::Api(status)) if status.code == 404 => Ok(()),
                outcome => outcome.map(drop),
            }
        };
        request(&format!("write the status of Service {key}"), patched).await?;
        match write.assignment.as_ref().map(|it| &it.condition) {
            Some(new) if !new.is_accepted && Some(new) != write.service.condition.as_ref() => {
                self.warn(&write.service, new, node).await
            }
            _ => Ok(()),
        }
    }

    async fn warn(&self, service: &ClusterService, condition: &Condition, node: &str) -> Result<(), Failure> {
        let (key, now) = (&service.key, Some(Time(Timestamp::now())));
        let event = Event {
            metadata: ObjectMeta { generate_name: Some(format!("{}.", key.name)), ..ObjectMeta::default() },
            involved_object: ObjectReference {
                api_version: Some("v1".into()),
                kind: Some("Service".into()),
                namespace: Some(key.namespace.clone()),
                name: Some(key.name.clone()),
                uid: Some(service.uid.clone()),
                ..ObjectReference::default()
            },
            type_: Some("Warning".into()),
            reason: Some(condition.reason.clone()),
            message: Some(condition.message.clone()),
            source: Some(EventSource { component: Some("lb".into()), host: Some(node.into()) }),
            count: Some(1),
            first_timestamp: now.clone(),
            last_timestamp: now,
            ..Event::default()
        };
        let api = Api::<Event>::namespaced(self.client.clone(), &key.namespace);
        request(&format!("create an Event for Service {key}"), api.create(&PostParams::default(), &event))
            .await
            .map(drop)
    }
}
