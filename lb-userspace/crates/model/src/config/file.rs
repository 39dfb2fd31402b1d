//! Reads the config file.

use std::fs::File;
use std::io::Read;
use std::num::NonZeroU16;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;
use std::time::Duration;

use lb_common::clock::MAX_TIMEOUT;
use lb_common::vip_map::MAX_VIPS;
use toml::de::DeTable;

use super::node::{Located, Node, Parsed, Section};
use super::validate::{Flaw, Part};
use super::{Backend, Capacity, Config, Nat, Service, Weight, check_file, invisible, limits};
use crate::problem::Problem;

const MAX_BYTES: u64 = 8 << 20;
/// Keeps the buckets under `lb_common::symbol::MAX_VALUE_BYTES`.
const MAX_FLOWS: i64 = 32_000_000;
/// Keeps the records under the kernel's limit of 4 GiB.
const MAX_NAT_FLOWS: i64 = 30_000_000;

const KEYS: &[&str] = &[
    "interfaces",
    "announce",
    "route_table",
    "max_flows",
    "max_services",
    "max_nat_flows",
    "nat_sources",
    "nat_ports",
    "hash_key",
    "service",
];
const SERVICE_KEYS: &[&str] = &[
    "name",
    "vip",
    "mode",
    "gue_port",
    "algorithm",
    "vnodes",
    "affinity",
    "tracking",
    "idle_timeout",
    "on_down",
    "when_all_down",
    "slow_start",
    "max_load",
    "second_chance",
    "check",
    "backends",
];

pub fn read(path: &Path) -> Result<Config, Problem> {
    parse(&read_text(path)?, path)
}

/// For what the daemon reads while it runs: a pipe or a terminal would keep it waiting.
pub fn read_at_once(path: &Path) -> Result<String, Problem> {
    if std::fs::metadata(path).is_ok_and(|it| it.file_type().is_fifo()) {
        return Err(Problem::new(format!("cannot read {}", path.display()))
            .because("it is a pipe, and a reload must be able to read it again")
            .help("give a regular file"));
    }
    read_opened(File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path), path)
}

/// A file of bounded size, as text.
pub fn read_text(path: &Path) -> Result<String, Problem> {
    read_opened(File::open(path), path)
}

fn read_opened(file: std::io::Result<File>, path: &Path) -> Result<String, Problem> {
    let failure = || Problem::new(format!("cannot read {}", path.display()));
    let mut bytes = Vec::new();
    file.and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| failure().because(error).help("check the path and its permissions"))?;
    if bytes.len() as u64 > MAX_BYTES {
        let problem = failure().because(format!("it is larger than the limit of {} MiB", MAX_BYTES >> 20));
        return Err(problem.help("check that this is the right file"));
    }
    String::from_utf8(bytes).map_err(|error| {
        let line = line_of(error.as_bytes(), error.utf8_error().valid_up_to());
        Problem::new("this is not UTF-8 text")
            .help("save the file as UTF-8")
            .at(format!("{}:{line}", path.display()))
    })
}

pub fn refuse_blank(text: &str) -> Result<(), Problem> {
    if text.trim_start_matches('\u{feff}').trim().is_empty() {
        return Err(Problem::new("the config file is empty")
            .because("applying it would remove every service, and it may just be half written")
            .help("if that is meant, put a comment in it"));
    }
    Ok(())
}

fn line_of(bytes: &[u8], offset: usize) -> usize {
    bytes[..offset.min(bytes.len())].split(|&byte| byte == b'\n').count()
}

/// Parses and validates. `path` is for messages, and for files that the config names.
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
    let root = Section::root(table.get_ref()).only(KEYS)?;
    let defaults = Config::default();
    let services = root.items("service");
    let config = Config {
        interfaces: root.items("interfaces").into_iter().map(Node::parse).collect::<Parsed<_>>()?,
        announce: root.get("announce", Node::keyword)?.unwrap_or_default(),
        route_table: root
            .get("route_table", |n| n.number(1..=u32::MAX.into()))?
            .unwrap_or(defaults.route_table),
        capacity: Capacity {
            max_flows: root
                .get("max_flows", |n| n.number(1..=MAX_FLOWS))?
                .unwrap_or(defaults.capacity.max_flows),
            max_nat_flows: root
                .get("max_nat_flows", |n| n.number(1..=MAX_NAT_FLOWS))?
                .unwrap_or(defaults.capacity.max_nat_flows),
            max_services: root
                .get("max_services", |n| n.number(1..=MAX_VIPS as i64))?
                .unwrap_or(defaults.capacity.max_services),
        },
        nat: Nat::read(root)?,
        hash_key: root.get("hash_key", Node::text)?.map_or(defaults.hash_key, str::to_owned),
        services: services.iter().map(|&node| service(node, folder)).collect::<Parsed<_>>()?,
    };
    match config.find_flaw() {
        Ok(()) => Ok(config),
        Err(Flaw { service, part, problem }) => {
            let service = service.map(|index| services[index]);
            let section = service.map_or(Ok(root), Node::section)?;
            let node = match part {
                Part::Key(key) => section.node(key),
                Part::Item(key, index) => section.items(key).get(index).copied(),
            };
            Err(Located(node.or(service).map_or(0, Node::offset), *problem))
        }
    }
}

fn service(node: Node, folder: &Path) -> Parsed<Service> {
    let section = node.section()?.only(SERVICE_KEYS)?;
    let longest = Duration::from_secs(MAX_TIMEOUT.0.into());
    let vips = section.require("vip", "\"203.0.113.10:80\"")?.items();
    Ok(Service {
        name: section.require("name", "\"web\"")?.parse()?,
        vips: vips.into_iter().map(Node::parse).collect::<Parsed<_>>()?,
        mode: section.get("mode", Node::keyword)?.unwrap_or_default(),
        gue_port: section.get("gue_port", |n| n.number(1..=65_535))?.and_then(NonZeroU16::new),
        algorithm: section.get("algorithm", Node::keyword)?.unwrap_or_default(),
        vnodes: section.get("vnodes", |n| n.number(1..=65_535))?.and_then(NonZeroU16::new),
        affinity: section.get("affinity", Node::keyword)?.unwrap_or_default(),
        tracking: section.get("tracking", Node::keyword)?.unwrap_or_default(),
        idle_timeout: section.get("idle_timeout", |n| n.duration(Duration::from_secs(1)..=longest))?,
        on_down: section.get("on_down", Node::keyword)?.unwrap_or_default(),
        when_all_down: section.get("when_all_down", Node::keyword)?.unwrap_or_default(),
        slow_start: section
            .get("slow_start", |n| n.duration(Duration::ZERO..=Duration::from_hours(24)))?
            .filter(|ramp| !ramp.is_zero()),
        max_load: section.get("max_load", |n| n.ratio(1.0..=100.0))?,
        second_chance: section.get("second_chance", Node::flag)?.unwrap_or(false),
        checks: section.get("check", |node| check_file::checks(node, folder))?,
        backends: section.items("backends").into_iter().map(backend).collect::<Parsed<_>>()?,
    })
}

fn backend(node: Node) -> Parsed<Backend> {
    if node.is_text() {
        return node.parse().map(Backend::new);
    }
    let section = node.section()?.only(&["address", "weight", "drain"])?;
    Ok(Backend {
        address: section.require("address", "\"10.0.1.1\"")?.parse()?,
        weight: section.get("weight", |n| n.number(0..=65_535))?.map(Weight).unwrap_or_default(),
        drain: section.get("drain", Node::flag)?.unwrap_or(false),
    })
}
