//! Where the desired state comes from: the state directory, etcd, DNS, Kubernetes, and other balancers' configs.
//!
//! It may use `lb-model`.

pub mod dns;
pub mod etcd;
pub mod event_log;
pub mod import;
#[cfg(feature = "kubernetes")]
pub mod kubernetes;
pub mod store;

fn root_cause(mut error: &(dyn std::error::Error + 'static)) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.to_string()
}
