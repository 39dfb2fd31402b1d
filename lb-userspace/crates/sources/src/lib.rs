//! Where the desired state comes from: the state directory, etcd, and other balancers' configs.
//!
//! It may use `lb-model`.

pub mod etcd;
pub mod import;
pub mod store;
