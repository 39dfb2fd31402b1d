//! Stands in for the controller in a build without the feature `kubernetes`.

use std::time::Duration;

use lb_model::kubernetes::Cluster;
use lb_model::problem::{Kind, Problem};

use super::Contact;
use crate::caller::Caller;
use crate::options::ClusterAccess;

pub enum Controller {}

impl Controller {
    pub fn start(_: ClusterAccess, _: Caller, _: Contact) -> Result<Self, Problem> {
        Err(Problem::new("this lb was built without Kubernetes")
            .help("build it with its default features, or leave out --kubernetes")
            .kind(Kind::Usage))
    }

    pub fn first_list(&self, _: Duration) -> Result<Cluster, Problem> {
        match *self {}
    }

    pub fn resign(self) {
        match self {}
    }
}
