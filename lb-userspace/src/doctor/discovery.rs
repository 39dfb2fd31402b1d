//! Findings about DNS discovery and Kubernetes.

use lb_host::nic::finding::Finding;
use lb_model::api::{KubernetesStatus, ServiceStatus, Status};
use lb_model::config::{Announce, Config};
use lb_model::discovery::backends_of;
use lb_model::problem::Problem;

pub fn examine(status: &Status, config: &Config) -> Vec<Finding> {
    let mut findings: Vec<_> = status.services.iter().flat_map(of_lookups).collect();
    findings.extend(status.kubernetes.iter().flat_map(|cluster| of_cluster(cluster, config)));
    findings
}

fn skipped(service: &impl std::fmt::Display, why: &str) -> Finding {
    Finding::warning("discovery", format!("service {service}: a record in DNS gives no backend"))
        .because(why)
        .help("correct the record, or the service's mode and discover")
}

fn of_lookups(service: &ServiceStatus) -> Vec<Finding> {
    let Some(dns) = &service.discovery else { return Vec::new() };
    let mut findings: Vec<_> = dns.skipped.iter().map(|why| skipped(&service.name, why)).collect();
    if let Some(error) = &dns.error {
        let finding = if service.backends.is_empty() {
            Finding::fault("discovery", format!("service {} has found no backends", service.name))
        } else {
            Finding::warning(
                "discovery",
                format!("service {} keeps the backends that it last found", service.name),
            )
        };
        findings.push(finding.because(error).help(dns.help.clone().unwrap_or_default()));
    }
    findings
}

fn of_cluster(cluster: &KubernetesStatus, config: &Config) -> Vec<Finding> {
    let mut findings = Vec::new();
    if let Some(error) = &cluster.error {
        let finding = Finding::warning("kubernetes", "this node is not following its cluster").because(error);
        findings.push(finding.help("until then it serves its last copy, and checks those backends"));
    }
    if let Some(error) = &cluster.leader_error {
        let finding = Finding::warning("kubernetes", "this node cannot give out addresses").because(error);
        findings.push(finding.help("the Services that have one are still served"));
    }
    if let Some(leader) =
        cluster.leader.as_ref().filter(|_| !cluster.is_leader && config.announce == Announce::Address)
    {
        let finding = Finding::warning(
            "kubernetes",
            format!("this node and {leader} may both hold the Services' addresses"),
        )
        .because("with announce = \"address\", each balancer answers for every VIP");
        findings.push(
            finding.help("with several balancers, use announce = \"route\" and BGP, or \"none\" and VRRP"),
        );
    }
    for problem in &cluster.problems {
        let (key, message) = (&problem.service, &problem.message);
        let finding = Finding::warning("kubernetes", format!("Service {key} is not served as it asks"))
            .because(message);
        findings.push(finding.help(format!(
            "change it with `kubectl --namespace {} edit service {}`",
            key.namespace, key.name
        )));
    }
    findings
}

/// A file's config with the backends that DNS gives now, and what is wrong with the answers.
pub fn resolve(mut config: Config) -> Result<(Config, Vec<Finding>), Problem> {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(anyhow::Error::from)?;
    let lookup = |(index, service): (usize, &lb_model::config::Service)| {
        let query = service.query()?;
        Some((index, runtime.spawn(async move { lb_sources::dns::look_up(&query).await })))
    };
    let lookups: Vec<_> = config.services.iter().enumerate().filter_map(lookup).collect();
    let mut findings = Vec::new();
    for (index, lookup) in lookups {
        let service = &config.services[index];
        match runtime.block_on(lookup).map_err(anyhow::Error::from)? {
            Ok(answer) => {
                let (mut backends, reasons) = backends_of(&config, service, &answer.targets);
                findings.extend(reasons.iter().chain(&answer.skipped).map(|why| skipped(&service.name, why)));
                backends.retain(|it| service.backend(it.address).is_none());
                config.services[index].backends.extend(backends);
            }
            Err(problem) => findings
                .push(Finding::of_problem("discovery", problem.at(format!("service {}", service.name)))),
        }
    }
    Ok((config, findings))
}
