//! Reads the config file.

use std::num::{NonZeroU16, NonZeroU32};
use std::path::Path;
use std::time::Duration;

use lb_common::clock::MAX_TIMEOUT;
use lb_common::vip_map::MAX_VIPS;
use serde::Deserialize;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::disk::{line_of, read_text};
use super::field::{Field, Located, Parsed, TextOr, each, missing, optional};
use super::node::Node;
use super::schema::{BackendKeys, ConfigKeys, ServiceKeys};
use super::validate::{Flaw, Part};
use super::{
    Access, Backend, Capacity, Config, Denied, DenyFile, Discover, FlowSync, Kubernetes, Nat, Persistence,
    QuicLb, ServerId, Service, Weight, access, check_file, invisible, limits, nat, notify, parse_ip,
};
use crate::problem::Problem;

/// Keeps the buckets under `lb_common::symbol::MAX_VALUE_BYTES`.
const MAX_FLOWS: i64 = 32_000_000;
/// Keeps the records under the kernel's limit of 4 GiB.
const MAX_NAT_FLOWS: i64 = 30_000_000;

pub fn read(path: &Path) -> Result<Config, Problem> {
    parse(&read_text(path)?, path)
}

pub fn refuse_blank(text: &str) -> Result<(), Problem> {
    if text.trim_start_matches('\u{feff}').trim().is_empty() {
        return Err(Problem::new("the config file is empty")
            .because("applying it would remove every service, and it may just be half written")
            .help("if that is meant, put a comment in it"));
    }
    Ok(())
}

/// Parses and validates, without reading the `deny_file` or the `sync_key_file`. `path` is for messages, and for files that the config names.
pub fn parse(text: &str, path: &Path) -> Result<Config, Problem> {
    let text = text.strip_prefix('\u{feff}').unwrap_or(text);
    let folder = path.parent().unwrap_or(Path::new(""));
    document(text, folder).map_err(|Located(offset, problem)| {
        let number = line_of(text.as_bytes(), offset);
        let line = text.split('\n').nth(number - 1).unwrap_or_default();
        invisible::point_out(problem, line).at(format!("{}:{number}", path.display()))
    })
}

fn document(text: &str, folder: &Path) -> Parsed<Config> {
    limits::admit(text)?;
    let table = DeTable::parse(text).map_err(|error| {
        let problem = Problem::new("this is not valid TOML").because(error.message());
        let help = "put text and addresses in quotes, give each key once, and close every bracket";
        Located(error.span().map_or(0, |span| span.start), problem.help(help))
    })?;
    let document = Spanned::new(0..0, DeValue::Table(table.into_inner()));
    let root = Node::root(&document);
    let config = config(root, folder)?;
    let Err(Flaw { service, part, problem }) = config.find_flaw() else { return Ok(config) };
    let table = service.and_then(|index| root.item("service", index)).unwrap_or(root);
    let offset = match part {
        Part::Key(key) => table.child(key).map(Node::offset),
        Part::Item(key, index) => table.item(key, index).map(Node::offset),
        Part::OfBackend(backend, key, index) => {
            table.item("backends", backend).and_then(|it| it.item(key, index)).map(Node::offset)
        }
    };
    Err(Located(offset.unwrap_or(table.offset()), *problem))
}

fn config(root: Node, folder: &Path) -> Parsed<Config> {
    let (keys, defaults) = (ConfigKeys::deserialize(root)?, Config::default());
    let Capacity { max_flows, max_services, max_nat_flows } = defaults.capacity;
    let nodes = root.child("service").map(Node::items).unwrap_or_default();
    let services = keys.service.into_iter().flatten().zip(nodes);
    Ok(Config {
        interfaces: each(keys.interfaces, |it| it.parse())?,
        announce: optional(keys.announce, Field::keyword)?.unwrap_or_default(),
        route_table: optional(keys.route_table, |it| it.number(1..=u32::MAX.into()))?
            .unwrap_or(defaults.route_table),
        capacity: Capacity {
            max_flows: optional(keys.max_flows, |it| it.number(1..=MAX_FLOWS))?.unwrap_or(max_flows),
            max_nat_flows: optional(keys.max_nat_flows, |it| it.number(1..=MAX_NAT_FLOWS))?
                .unwrap_or(max_nat_flows),
            max_services: optional(keys.max_services, |it| it.number(1..=MAX_VIPS as i64))?
                .unwrap_or(max_services),
        },
        nat: Nat {
            sources: nat::sources(&keys.nat_sources.unwrap_or_default())?,
            ports: optional(keys.nat_ports, Field::parse)?,
        },
        peers: each(keys.peers, |it| parse_ip(&it.value).map_err(|problem| it.fail(problem)))?,
        sync: FlowSync::read(keys.sync_key_file, keys.sync_port, keys.sync_flows, folder)?,
        denied: Denied {
            listed: access::list(keys.deny)?,
            file: optional(keys.deny_file, |it| DenyFile::named(it, folder))?,
            ..Denied::default()
        },
        unmatched: optional(keys.unmatched, Field::keyword)?.unwrap_or_default(),
        kubernetes: keys.kubernetes.map(Kubernetes::read).transpose()?,
        hash_key: keys.hash_key.map_or(defaults.hash_key, |it| it.value),
        services: services.map(|(keys, node)| service(keys.value, node, folder)).collect::<Parsed<_>>()?,
    })
}

fn service(keys: ServiceKeys, node: Node, folder: &Path) -> Parsed<Service> {
    let longest = Duration::from_secs(MAX_TIMEOUT.0.into());
    let lacks = |key, example| missing("service", node.offset(), key, example);
    let vips = keys.vip.ok_or_else(|| lacks("vip", "\"203.0.113.10:80\""))?;
    let nodes = node.child("backends").map(Node::items).unwrap_or_default();
    let backends = keys.backends.into_iter().flatten().zip(nodes);
    let quic_lb = keys.quic_lb.map(QuicLb::read).transpose()?;
    Ok(Service {
        name: keys.name.ok_or_else(|| lacks("name", "\"web\""))?.parse()?,
        vips: vips.iter().map(Field::parse).collect::<Parsed<_>>()?,
        mode: optional(keys.mode, Field::keyword)?.unwrap_or_default(),
        gue_port: optional(keys.gue_port, |it| it.number(1..=65_535))?.and_then(NonZeroU16::new),
        algorithm: optional(keys.algorithm, Field::keyword)?.unwrap_or_default(),
        vnodes: optional(keys.vnodes, |it| it.number(1..=65_535))?.and_then(NonZeroU16::new),
        affinity: optional(keys.affinity, Field::keyword)?.unwrap_or_default(),
        quic_lb,
        access: Access::read((keys.deny, keys.clients), keys.client_rate, node)?,
        pick: optional(keys.pick, Field::keyword)?.unwrap_or_default(),
        persistence: keys.persistence.map(|it| Persistence::read(it.value)).transpose()?,
        min_backends: optional(keys.min_backends, |it| it.number(1..=65_535))?.unwrap_or(1),
        tracking: optional(keys.tracking, Field::keyword)?.unwrap_or_default(),
        idle_timeout: optional(keys.idle_timeout, |it| it.duration(Duration::from_secs(1)..=longest))?,
        close_timeout: optional(keys.close_timeout, |it| it.duration(Duration::from_secs(1)..=longest))?,
        drain_timeout: optional(keys.drain_timeout, |it| it.duration(Duration::from_secs(1)..=longest))?,
        on_down: optional(keys.on_down, Field::keyword)?.unwrap_or_default(),
        when_all_down: optional(keys.when_all_down, Field::keyword)?.unwrap_or_default(),
        slow_start: optional(keys.slow_start, |it| it.duration(Duration::ZERO..=Duration::from_hours(24)))?
            .filter(|ramp| !ramp.is_zero()),
        max_load: optional(keys.max_load, |it| it.ratio(1.0..=100.0))?,
        second_chance: keys.second_chance.is_some_and(|it| it.value),
        checks: check_file::read(keys.check, node, folder)?,
        syn_check: keys.syn_check.is_none_or(|it| it.value),
        notify: notify::read(keys.notify, node)?,
        discover: keys.discover.map(Discover::read).transpose()?,
        origin: None,
        backends: backends
            .map(|(keys, node)| backend(keys.value, node, folder, quic_lb))
            .collect::<Parsed<_>>()?,
    })
}

fn backend(
    backend: TextOr<Box<BackendKeys>>,
    node: Node,
    folder: &Path,
    quic_lb: Option<QuicLb>,
) -> Parsed<Backend> {
    let Field { key, offset, value: keys } = match backend {
        TextOr::Text(address) => return address.parse().map(Backend::new),
        TextOr::Other(table) => table,
    };
    Ok(Backend {
        address: keys.address.ok_or_else(|| missing(&key, offset, "address", "\"10.0.1.1\""))?.parse()?,
        name: optional(keys.name, Field::parse)?,
        weight: optional(keys.weight, |it| it.number(0..=65_535))?.map(Weight).unwrap_or_default(),
        drain: keys.drain.is_some_and(|it| it.value),
        backup: keys.backup.is_some_and(|it| it.value),
        max_flows: optional(keys.max_flows, |it| it.number(1..=MAX_FLOWS))?.and_then(NonZeroU32::new),
        server_id: keys.server_id.map(|it| ServerId::read(it, quic_lb)).transpose()?,
        checks: check_file::read(keys.check, node, folder)?.map(Into::into),
        notify: notify::read(keys.notify, node)?,
        discovered: false,
    })
}
