//! Finds the API server and this node's credentials.

use std::path::Path;
use std::time::Duration;

use kube::config::{KubeConfigOptions, Kubeconfig};
use kube::{Client, Config};
use lb_model::problem::Problem;

const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct ApiServer {
    pub(super) client: Client,
}

/// Of a request.
#[derive(Clone, Debug)]
pub enum Failure {
    /// The object has changed or gone since it was read.
    Outdated,
    Refused(Problem),
    Unreachable(Problem),
}

impl Failure {
    /// `what` continues "cannot".
    pub(super) fn of(what: &str, error: &kube::Error) -> Self {
        match error {
            kube::Error::Api(status) if [409, 410].contains(&status.code) => Self::Outdated,
            kube::Error::Api(status) if status.code < 500 && status.code != 429 => {
                let help = match status.code {
                    401 => "renew the token or the certificate that lb logs in with",
                    403 | 404 => "apply the manifest rbac.yaml, and log in as its ServiceAccount",
                    _ => "see what the API server objects to",
                };
                Self::Refused(Problem::new(format!("cannot {what}")).because(&status.message).help(help))
            }
            kube::Error::Api(status) => Self::unreachable(&status.message),
            other => Self::unreachable(crate::root_cause(other)),
        }
    }

    pub(super) fn unreachable(cause: impl std::fmt::Display) -> Self {
        let help = "check that it runs, and the server and the certificates in the kubeconfig";
        Self::Unreachable(Problem::new("cannot reach the Kubernetes API server").because(cause).help(help))
    }

    pub fn problem(self) -> Option<Problem> {
        match self {
            Self::Outdated => None,
            Self::Refused(problem) | Self::Unreachable(problem) => Some(problem),
        }
    }
}

pub(super) async fn request<T>(
    what: &str,
    answer: impl Future<Output = kube::Result<T>>,
) -> Result<T, Failure> {
    let answer = tokio::time::timeout(REQUEST_TIMEOUT, answer).await;
    answer.map_err(|_| Failure::unreachable("no answer"))?.map_err(|error| Failure::of(what, &error))
}

impl ApiServer {
    /// With no file, it takes `$KUBECONFIG`, `~/.kube/config`, or the pod's `ServiceAccount`. Nothing is sent yet.
    pub async fn find(kubeconfig: Option<&Path>) -> Result<Self, Problem> {
        let find = async {
            let mut config = match kubeconfig {
                Some(path) => {
                    Config::from_custom_kubeconfig(
                        Kubeconfig::read_from(path)?,
                        &KubeConfigOptions::default(),
                    )
                    .await?
                }
                None => Config::infer().await?,
            };
            config.connect_timeout = Some(REQUEST_TIMEOUT);
            // Our own retries work from what the cluster has by then.
            config.default_retry = false;
            anyhow::Ok(Self { client: Client::try_from(config)? })
        };
        find.await.map_err(|error| {
            let help = if kubeconfig.is_some() {
                "check that file with `kubectl --kubeconfig FILE version`"
            } else {
                "give --kubeconfig FILE, or run lb in a pod that has a ServiceAccount"
            };
            // The further lines of a syntax error quote the file, which has secrets.
            let cause = error.to_string().lines().next().unwrap_or_default().to_owned();
            Problem::new("cannot tell how to reach the Kubernetes API server").because(cause).help(help)
        })
    }
}
