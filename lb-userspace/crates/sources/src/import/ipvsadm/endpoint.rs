//! Reads `ADDRESS:PORT`. Without `-n`, ipvsadm prints a port by its name.

use std::fs;
use std::net::IpAddr;
use std::num::NonZeroU16;
use std::sync::LazyLock;

use lb_common::flow::Protocol;
use lb_model::config::protocol_word;
use lb_model::problem::{Problem, Quoted};
use rustc_hash::FxHashMap;

use crate::import::ipvs::Endpoint;
use crate::import::source::Line;

const HELP: &str = "save the rules with `ipvsadm-save -n`, which prints no names";
/// For a host without /etc/services, as containers often are.
const WELL_KNOWN: &str = "ftp 21/tcp\nssh 22/tcp\nsmtp 25/tcp\ndomain 53/tcp\ndomain 53/udp\n\
                          http 80/tcp www\nhttps 443/tcp\nhttps 443/udp";

/// By `NAME/PROTOCOL`.
static PORTS: LazyLock<FxHashMap<String, u16>> = LazyLock::new(|| {
    let services = fs::read("/etc/services").unwrap_or_default();
    let mut ports = FxHashMap::default();
    for line in String::from_utf8_lossy(&services).lines().chain(WELL_KNOWN.lines()) {
        let mut words = line.split('#').next().unwrap_or_default().split_whitespace();
        if let (Some(name), Some((port, protocol))) =
            (words.next(), words.next().and_then(|it| it.split_once('/')))
            && let Ok(port) = port.parse()
        {
            for name in words.chain([name]) {
                ports.entry(format!("{name}/{protocol}")).or_insert(port);
            }
        }
    }
    ports
});

/// A host name is refused: ipvsadm prints the same one for all addresses of a host.
pub fn read(text: &str, protocol: Protocol, line: &Line) -> Result<Endpoint, Problem> {
    let ip = |text: &str| text.trim_matches(['[', ']']).parse::<IpAddr>().ok();
    let (address, port) = match text.rsplit_once(':') {
        Some(parts) if ip(text).is_none() => parts,
        _ => (text, "0"),
    };
    let ip =
        ip(address).ok_or_else(|| line.fail(format!("{} is not an IP address", Quoted(address)), HELP))?;
    let by_name = || PORTS.get(&format!("{port}/{}", protocol_word(protocol))).copied();
    let unknown =
        || line.fail(format!("{} is neither a port nor a name in /etc/services", Quoted(port)), HELP);
    let port = port.parse().ok().or_else(by_name).ok_or_else(unknown)?;
    Ok(Endpoint { ip, port: NonZeroU16::new(port), line: line.clone() })
}
