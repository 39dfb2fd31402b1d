//! Finds nftables and iptables rules that name a VIP. XDP takes its packets before any of them sees those.

use std::io::ErrorKind;
use std::net::IpAddr;
use std::process::{Command, Stdio};

use ipnet::IpNet;
use lb_common::flow::Protocol;
use lb_host::nic::finding::Finding;
use lb_model::config::{Config, PortRange, Vip};
use lb_model::problem::{count, printable};

/// Each prints rules. Those that `iptables` keeps in nftables show in the first.
const LISTINGS: [&[&str]; 3] = [
    &["nft", "--numeric-protocol", "list", "ruleset"],
    &["iptables-legacy-save"],
    &["ip6tables-legacy-save"],
];
const RULES_SHOWN: usize = 3;

pub fn examine(config: &Config) -> Vec<Finding> {
    let vips: Vec<_> = config.services.iter().flat_map(|service| &service.vips).copied().collect();
    let (mut findings, mut rules) = (Vec::new(), Vec::new());
    for words in LISTINGS.into_iter().filter(|_| !vips.is_empty()) {
        match Command::new(words[0]).args(&words[1..]).stdin(Stdio::null()).output() {
            Ok(output) if output.status.success() => {
                rules.extend(bypassed(&String::from_utf8_lossy(&output.stdout), &vips));
            }
            Ok(output)
                if words[0] == "nft" && String::from_utf8_lossy(&output.stderr).contains("not permitted") =>
            {
                let finding = Finding::unchecked("firewall", "whether firewall rules name a VIP");
                findings.push(finding.because("listing them needs CAP_NET_ADMIN").fix_with_sudo());
            }
            Err(error) if error.kind() != ErrorKind::NotFound => {
                findings.push(
                    Finding::unchecked("firewall", format!("the rules of {}", words[0]))
                        .because(error.to_string()),
                );
            }
            // The host has no such firewall.
            _ => {}
        }
    }
    if !rules.is_empty() {
        let mut shown: Vec<_> = rules.iter().take(RULES_SHOWN).map(|rule| printable(rule)).collect();
        shown.extend((rules.len() > RULES_SHOWN).then(|| format!("and {} more", rules.len() - RULES_SHOWN)));
        findings.push(
            Finding::warning(
                "firewall",
                format!(
                    "the firewall has {} for VIPs whose packets it no longer sees",
                    count(rules.len(), "rule")
                ),
            )
            .because(format!("XDP forwards them before nftables and iptables run: {}", shown.join("; ")))
            .help("move these rules to deny, clients and client_rate, or to the backends"),
        );
    }
    findings
}

/// The first and the last address of a word such as `192.0.2.1`, `192.0.2.0/24` or `192.0.2.1-192.0.2.9`.
fn addresses(word: &str) -> Option<(IpAddr, IpAddr)> {
    if let Ok(net) = word.parse::<IpNet>() {
        return Some((net.network(), net.broadcast()));
    }
    let (first, last) = word.split_once('-').unwrap_or((word, word));
    Some((first.parse().ok()?, last.parse().ok()?))
}

/// The words of the value after one of these keys: one, or a list in braces or with commas. None if it is negated.
fn value_of<'a>(words: &[&'a str], keys: &[&str]) -> Option<Vec<&'a str>> {
    let at = words.iter().position(|word| keys.contains(word))?;
    let rest = &words[at + 1..];
    let values = match *rest.first()? {
        _ if at > 0 && words[at - 1] == "!" => return None,
        "!=" => return None,
        "{" => &rest[1..rest.iter().position(|word| *word == "}").unwrap_or(rest.len())],
        _ => &rest[..1],
    };
    Some(values.iter().flat_map(|it| it.split(',')).filter(|it| !it.is_empty()).collect())
}

/// The members of one of nft's named sets, in any table.
fn members<'a>(listing: &'a str, set: &str) -> Vec<&'a str> {
    let heading = format!("set {set} {{");
    let bodies =
        listing.split(&heading).skip(1).filter_map(|rest| rest.split('}').next()?.split_once("elements = {"));
    bodies.flat_map(|(_, elements)| elements.split([',', ' ', '\n', '\t'])).collect()
}

fn may_match(words: &[&str], listing: &str, vip: &Vip) -> bool {
    let expanded = |keys| {
        let values = value_of(words, keys)?.into_iter();
        Some(
            values
                .flat_map(|it| it.strip_prefix('@').map_or_else(|| vec![it], |set| members(listing, set)))
                .collect::<Vec<_>>(),
        )
    };
    let (low, high) = (vip.address(), IpNet::from(vip.prefix()).broadcast());
    let names_it = |(first, last): (IpAddr, IpAddr)| {
        // A rule for all destinations is not about this VIP.
        first.is_ipv4() == low.is_ipv4() && first <= high && low <= last && !first.is_unspecified()
    };
    let has_address = expanded(&["daddr", "-d", "--dst-range"])
        .is_some_and(|it| it.into_iter().filter_map(addresses).any(names_it));
    let (own, other) = if vip.protocol == Protocol::Tcp {
        (["tcp", "6"], ["udp", "17"])
    } else {
        (["udp", "17"], ["tcp", "6"])
    };
    let protocols = value_of(words, &["-p", "l4proto", "protocol", "nexthdr"]);
    let has_protocol = protocols.map_or_else(
        || !words.contains(&other[0]) && !words.iter().any(|it| it.starts_with("icmp")),
        |it| it.iter().any(|word| own.contains(word)),
    );
    let has_port = |port: &&str| {
        port.replace(':', "-").parse::<PortRange>().is_ok_and(|ports| ports.overlaps(vip.ports))
    };
    has_address
        && has_protocol
        && expanded(&["dport", "--dport", "--dports"]).is_none_or(|ports| ports.iter().any(has_port))
}

/// The rules that would match a VIP's packets, but for those on the host's own way out.
fn bypassed(listing: &str, vips: &[Vip]) -> Vec<String> {
    let (mut rules, mut is_output) = (Vec::new(), false);
    for line in listing.lines().map(str::trim) {
        let words: Vec<_> = line.split_whitespace().collect();
        is_output = !line.starts_with("chain ") && (is_output || line.contains("hook output"));
        let names_destination = ["daddr", "-d", "--dst-range"].iter().any(|key| words.contains(key));
        if names_destination
            && !is_output
            && !line.starts_with("-A OUTPUT")
            && vips.iter().any(|vip| may_match(&words, listing, vip))
        {
            rules.push(line.to_owned());
        }
    }
    rules
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rule_counts_if_it_could_match_a_vips_packet() {
        let vips = ["203.0.113.10:80", "[2001:db8:f::/112]:53/udp"].map(|it| it.parse().unwrap());
        let sets = "set vips {\n type ipv4_addr\n elements = { 192.0.2.1,\n 203.0.113.10 }\n }\n";
        for (rule, is_bypassed) in [
            ("ip daddr 203.0.113.10 tcp dport { 22, 80 } drop", true),
            ("ip saddr 192.0.2.0/24 ip daddr 203.0.113.0/24 drop", true),
            ("ip daddr @vips ct state new limit rate 10/second accept", true),
            ("ip6 daddr 2001:db8:f::7 udp dport 1-100 drop", true),
            ("-A INPUT -d 203.0.113.10/32 -p tcp -m multiport --dports 70:90,443 -j DROP", true),
            ("ip daddr 203.0.113.10 tcp dport 22 drop", false),
            ("ip daddr 203.0.113.10 udp dport 80 drop", false),
            ("ip daddr 203.0.113.10 icmp type 8 drop", false),
            ("ip saddr 203.0.113.10 drop", false),
            ("ip daddr != 203.0.113.10 drop", false),
            ("-A INPUT ! -d 203.0.113.10/32 -j DROP", false),
            ("-A OUTPUT -d 203.0.113.10/32 -j DROP", false),
            ("chain out {\n type filter hook output priority 0;\n ip daddr 203.0.113.10 drop", false),
        ] {
            assert_eq!(!bypassed(&format!("{sets}{rule}"), &vips).is_empty(), is_bypassed, "{rule}");
        }
    }
}
