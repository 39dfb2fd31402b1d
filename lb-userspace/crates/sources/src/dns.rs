//! Asks DNS for a service's backends.

use std::net::IpAddr;
use std::num::NonZeroU16;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use hickory_proto::rr::{Name, RData, Record, RecordType};
use hickory_resolver::config::{ConnectionConfig, NameServerConfig, ResolveHosts, ResolverConfig};
use hickory_resolver::net::NetError;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::{TokioResolver, system_conf};
use lb_model::config::{Families, Query};
use lb_model::discovery::Target;
use lb_model::problem::Problem;

/// For one server to answer.
const ATTEMPT: Duration = Duration::from_secs(2);
/// For the whole lookup, with the addresses of all SRV targets.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(20);
const TARGETS_AT_ONCE: usize = 8;

/// It is never empty.
pub struct Answer {
    pub targets: Vec<Target>,
    /// Why some SRV records give no target.
    pub skipped: Vec<String>,
    /// The least of its records', within the query's bounds.
    pub ttl: Duration,
}

/// An answer is whole or there is none, since a part of one would drain the other backends.
pub async fn look_up(query: &Query) -> Result<Answer, Problem> {
    let resolver = resolver(query).map_err(|error| {
        Problem::new("cannot tell which DNS server to ask")
            .because(error)
            .help("name one in /etc/resolv.conf, or in discover as servers = [\"10.0.0.53\"]")
    })?;
    let mut answer = Answer { targets: Vec::new(), skipped: Vec::new(), ttl: query.max_ttl };
    let lookup = async {
        if query.is_srv {
            return services(&resolver, query, &mut answer).await;
        }
        for record in addresses(&resolver, &query.name, query.families, &[]).await? {
            answer.add(&record, ip(&record).map(Target::from));
        }
        Ok(())
    };
    let outcome = tokio::time::timeout(LOOKUP_TIMEOUT, lookup).await.unwrap_or(Err(NetError::Timeout));
    outcome.map_err(|error| {
        let cause = if matches!(error, NetError::Timeout) { "no answer".into() } else { error.to_string() };
        Problem::new(format!("cannot look up {query}"))
            .because(cause)
            .help("check that the DNS server runs, and that this host reaches it over UDP and TCP")
    })?;
    if answer.targets.is_empty() {
        let help =
            "check the whole name, as no search domain is added; `family` chooses between A and AAAA records";
        let problem = Problem::new(format!("{query} give no address")).help(help);
        return Err(answer.skipped.first().into_iter().fold(problem, Problem::because));
    }
    Ok(Answer { ttl: answer.ttl.max(query.min_ttl), ..answer })
}

impl Answer {
    fn add(&mut self, record: &Record, target: Option<Target>) {
        self.ttl = self.ttl.min(Duration::from_secs(record.ttl.into()));
        self.targets.extend(target);
    }
}

/// One for each lookup, so that no answer comes from a cache, and a new /etc/resolv.conf counts.
fn resolver(query: &Query) -> Result<TokioResolver, NetError> {
    let servers: Vec<_> = if query.servers.is_empty() {
        system_conf::read_system_conf()?.0.name_servers.iter().map(|it| (it.ip, 53).into()).collect()
    } else {
        query.servers.clone()
    };
    let server = |address: &std::net::SocketAddr| {
        let mut server = NameServerConfig::udp_and_tcp(address.ip());
        if query.tcp_only {
            server.connections = vec![ConnectionConfig::tcp()];
        }
        server.connections.iter_mut().for_each(|it| it.port = address.port());
        server
    };
    let config = ResolverConfig::from_name_servers(servers.iter().map(server).collect());
    let mut builder = TokioResolver::builder_with_config(config, TokioRuntimeProvider::default());
    let options = builder.options_mut();
    (options.timeout, options.attempts, options.cache_size) = (ATTEMPT, 1, 0);
    (options.edns0, options.try_tcp_on_error, options.preserve_intermediates) = (true, true, true);
    options.use_hosts_file = ResolveHosts::Never;
    builder.build()
}

fn ip(record: &Record) -> Option<IpAddr> {
    record.data.ip_addr().map(|ip| ip.to_canonical())
}

/// With the aliases that lead to them. A server has often sent those of an SRV target along, as `additionals`.
async fn addresses(
    resolver: &TokioResolver,
    name: &Name,
    families: Families,
    additionals: &[Record],
) -> Result<Vec<Record>, NetError> {
    let kinds: &[_] = match families {
        Families::Ipv4 => &[RecordType::A],
        Families::Ipv6 => &[RecordType::AAAA],
        Families::Both => &[RecordType::A, RecordType::AAAA],
    };
    let mut records = Vec::new();
    for &kind in kinds {
        let known = records.len();
        records.extend(additionals.iter().filter(|it| it.record_type() == kind && it.name == *name).cloned());
        if records.len() == known {
            match resolver.lookup(name.clone(), kind).await {
                Ok(lookup) => records.extend_from_slice(lookup.answers()),
                Err(error) if error.is_no_records_found() => {}
                Err(error) => return Err(error),
            }
        }
    }
    Ok(records)
}

async fn services(resolver: &TokioResolver, query: &Query, answer: &mut Answer) -> Result<(), NetError> {
    let lookup = match resolver.lookup(query.name.clone(), RecordType::SRV).await {
        Err(error) if error.is_no_records_found() => return Ok(()),
        lookup => lookup?,
    };
    let mut lookups = Vec::new();
    for record in lookup.answers() {
        answer.add(record, None);
        match &record.data {
            // RFC 2782: "the service is decidedly not available at this domain".
            RData::SRV(srv) if srv.target.is_root() => {
                answer.skipped.push("a record has the target \".\"".into());
            }
            RData::SRV(srv) => lookups.push(async {
                Ok::<_, NetError>((
                    srv.clone(),
                    addresses(resolver, &srv.target, query.families, lookup.additionals()).await?,
                ))
            }),
            _ => {}
        }
    }
    let found: Vec<_> = stream::iter(lookups).buffered(TARGETS_AT_ONCE).try_collect().await?;
    for (srv, records) in found {
        if records.iter().all(|record| ip(record).is_none()) {
            answer
                .skipped
                .push(format!("{} has no address of the service's IP family", srv.target.to_ascii()));
        }
        let (port, priority, weight) = (NonZeroU16::new(srv.port), srv.priority, srv.weight);
        for record in &records {
            answer.add(record, ip(record).map(|ip| Target { ip, port, priority, weight }));
        }
    }
    Ok(())
}
