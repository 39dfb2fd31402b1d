//! Writes a config as a file that reads back the same.

use std::fmt::{self, Display};
use std::time::Duration;

use super::{Backend, Check, CheckKind, Config, Keyword, Service, Tls, Weight};

pub fn text(value: impl Display) -> String {
    // JSON's escapes are TOML's too, and keep any text on one line. They leave out DEL and the C1 controls.
    let escape = |it: char| if it.is_control() { format!("\\u{:04x}", u32::from(it)) } else { it.into() };
    serde_json::Value::from(value.to_string()).to_string().chars().map(escape).collect()
}

fn duration(duration: Duration) -> String {
    text(humantime::format_duration(duration))
}

fn list(items: impl IntoIterator<Item = String>) -> String {
    format!("[{}]", items.into_iter().collect::<Vec<_>>().join(", "))
}

fn one_or_list(items: Vec<String>) -> String {
    <[String; 1]>::try_from(items).map_or_else(list, |[only]| only)
}

fn inline(pairs: &[(&str, String)]) -> String {
    let pairs: Vec<_> = pairs.iter().map(|(key, value)| format!("{key} = {value}")).collect();
    format!("{{ {} }}", pairs.join(", "))
}

impl Display for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let defaults = Self::default();
        if !self.interfaces.is_empty() {
            writeln!(f, "interfaces = {}", list(self.interfaces.iter().map(text)))?;
        }
        writeln!(f, "announce = {}", text(self.announce))?;
        if self.route_table != defaults.route_table {
            writeln!(f, "route_table = {}", self.route_table)?;
        }
        writeln!(f, "max_flows = {}", self.capacity.max_flows)?;
        if self.capacity.max_services != defaults.capacity.max_services {
            writeln!(f, "max_services = {}", self.capacity.max_services)?;
        }
        if self.capacity.max_nat_flows != defaults.capacity.max_nat_flows {
            writeln!(f, "max_nat_flows = {}", self.capacity.max_nat_flows)?;
        }
        if !self.nat.sources.is_empty() {
            writeln!(f, "nat_sources = {}", list(self.nat.sources.iter().map(text)))?;
        }
        if let Some(ports) = self.nat.ports {
            writeln!(f, "nat_ports = {}", text(ports))?;
        }
        if self.hash_key != defaults.hash_key {
            writeln!(f, "hash_key = {}", text(&self.hash_key))?;
        }
        self.services.iter().try_for_each(|service| write!(f, "\n{service}"))
    }
}

impl Service {
    /// Each key but `name` and `backends` that has a value, with the value in TOML.
    pub fn keys(&self) -> Vec<(&'static str, String)> {
        let checks = self.checks.as_ref().map(|checks| match checks.as_slice() {
            [] => text("none"),
            checks => one_or_list(checks.iter().map(check).collect()),
        });
        [
            ("vip", Some(one_or_list(self.vips.iter().map(text).collect()))),
            ("mode", Some(text(self.mode))),
            ("gue_port", self.gue_port.map(|port| port.to_string())),
            ("algorithm", Some(text(self.algorithm.word()))),
            ("vnodes", self.vnodes.map(|vnodes| vnodes.to_string())),
            ("affinity", Some(text(self.affinity))),
            ("tracking", Some(text(self.tracking))),
            ("idle_timeout", self.idle_timeout.map(duration)),
            ("on_down", Some(text(self.on_down))),
            ("when_all_down", Some(text(self.when_all_down))),
            ("slow_start", self.slow_start.map(duration)),
            ("max_load", self.max_load.map(|ratio| format!("{ratio:?}"))),
            ("second_chance", self.second_chance.then(|| true.to_string())),
            ("check", checks),
        ]
        .into_iter()
        .filter_map(|(key, value)| Some((key, value?)))
        .collect()
    }
}

impl Display for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "[[service]]\nname = {}", text(&self.name))?;
        let defaults = Self::new(self.name.clone(), Vec::new()).keys();
        for (key, value) in self.keys().into_iter().filter(|pair| !defaults.contains(pair)) {
            writeln!(f, "{key} = {value}")?;
        }
        writeln!(f, "backends = [")?;
        self.backends.iter().try_for_each(|it| writeln!(f, "  {},", backend(it)))?;
        writeln!(f, "]")
    }
}

fn backend(backend: &Backend) -> String {
    let mut pairs = vec![("address", text(backend.address))];
    if backend.weight != Weight::default() {
        pairs.push(("weight", backend.weight.to_string()));
    }
    if backend.drain {
        pairs.push(("drain", true.to_string()));
    }
    if pairs.len() == 1 { text(backend.address) } else { inline(&pairs) }
}

fn check(check: &Check) -> String {
    let mut pairs = vec![("kind", text(check.kind.word()))];
    pairs.extend(check.port.map(|port| ("port", port.to_string())));
    match &check.kind {
        CheckKind::Syn | CheckKind::Tcp => {}
        CheckKind::Http(http) => {
            pairs.push(("path", text(&http.path)));
            pairs.extend(http.host.as_ref().map(|host| ("host", text(host))));
            let statuses = http.statuses.iter().map(|range| match (range.start(), range.end()) {
                (first, last) if first == last => first.to_string(),
                (first, last) => text(format!("{first}-{last}")),
            });
            pairs.push(("status", one_or_list(statuses.collect())));
            match &http.tls {
                Some(Tls::CaFile { path, .. }) => pairs.push(("ca_file", text(path.display()))),
                Some(Tls::Unverified) => pairs.push(("verify", false.to_string())),
                Some(Tls::SystemRoots) | None => {}
            }
        }
        CheckKind::Dns(dns) => {
            pairs.extend(dns.query.as_ref().map(|query| ("query", text(query))));
            pairs.push(("record", text(dns.record)));
        }
        CheckKind::Udp(udp) => {
            for (key, hex_key, bytes) in
                [("send", "send_hex", &udp.send), ("expect", "expect_hex", &udp.expect)]
            {
                pairs.push(
                    str::from_utf8(bytes)
                        .map_or_else(|_| (hex_key, text(hex::encode(bytes))), |it| (key, text(it))),
                );
            }
        }
    }
    let timing = check.timing;
    pairs.extend([
        ("interval", duration(timing.interval)),
        ("timeout", duration(timing.timeout)),
        ("rise", timing.rise.to_string()),
        ("fall", timing.fall.to_string()),
    ]);
    inline(&pairs)
}
