//! Findings about flow sync.

use std::net::IpAddr;
use std::os::unix::fs::PermissionsExt;

use lb_daemon::sync::key_id;
use lb_host::net::Topology;
use lb_host::net::address::HostAddress;
use lb_host::nic::finding::{Finding, word};
use lb_model::api::{PeerStatus, PeerSyncStatus, Status, SyncStatus};
use lb_model::config::{Announce, Config, FlowSync, Mode, Service, SyncKey};
use lb_model::problem::count;

/// What a failover may lose beyond this is worth a warning.
const MAX_LAG_SECONDS: f64 = 1.0;

/// `status` is that of the daemon that serves `config`, if one does.
pub fn examine(config: &Config, status: Option<&Status>) -> Vec<Finding> {
    let Some(settings) = &config.sync else { return Vec::new() };
    let limit = |warning| {
        Finding::warning("sync", "some flows would not survive the loss of this node").because(warning)
    };
    let mut findings: Vec<_> = config.sync_warnings().into_iter().map(limit).collect();
    let sync = status.and_then(|status| status.sync.as_ref());
    findings.extend(key_file(settings, sync));
    let (Some(status), Some(sync)) = (status, sync) else { return findings };
    findings.extend(sync.error.as_ref().map(|error| {
        Finding::fault("sync", format!("peers cannot connect to port {}", sync.port))
            .because(error)
            .help("free the port; the daemon keeps trying")
    }));
    if status.peers.is_empty() {
        let finding = Finding::warning("sync", "flow sync has no peer")
            .because("every address in peers is this host's own");
        findings.push(finding.help("list the other balancers too"));
    }
    for PeerStatus { address, sync: peer, .. } in &status.peers {
        findings.extend(peer.iter().flat_map(|peer| of_peer(&format!("peer {address}"), peer, sync)));
    }
    findings
}

/// With VRRP, the `nat_sources` on this host's links must move with the VIPs, or no reply finds its way here.
pub fn unheld_source(config: &Config, topology: &Topology) -> Option<Finding> {
    let holds_vip = |service: &Service| {
        let mut addresses = topology.addresses.iter().map(HostAddress::ip);
        service.mode == Mode::Fullnat
            && addresses.any(|ip| service.vips.iter().any(|vip| vip.prefix().contains(ip)))
    };
    if !(config.shares_nat_sources()
        && config.announce == Announce::None
        && config.services.iter().any(holds_vip))
    {
        return None;
    }
    let is_on_link = |source: &IpAddr| topology.addresses.iter().any(|it| it.net.contains(source));
    let source = config.nat.sources.iter().find(|&it| is_on_link(it) && !topology.holds(*it))?;
    let finding = Finding::warning(
        "sync",
        format!("this node holds a VIP in mode fullnat, but not the NAT source {source}"),
    );
    Some(
        finding
            .because("unless a peer holds it, the backends' replies go nowhere")
            .help("list the nat_sources beside the VIP, under virtual_ipaddress in keepalived.conf"),
    )
}

fn key_file(settings: &FlowSync, sync: Option<&SyncStatus>) -> Option<Finding> {
    let path = &settings.key_file;
    if std::fs::File::open(path).is_err_and(|error| error.kind() == std::io::ErrorKind::PermissionDenied) {
        return Some(
            Finding::unchecked("sync", "the sync_key_file")
                .because("only its owner may read it")
                .fix_with_sudo(),
        );
    }
    let ids: Vec<_> = match SyncKey::read_file(path) {
        Ok(keys) => keys.iter().map(key_id).collect(),
        Err(problem) => return Some(Finding::of_problem("sync", problem)),
    };
    if path.metadata().is_ok_and(|it| it.permissions().mode() & 0o077 != 0) {
        let finding =
            Finding::warning("sync", format!("others than its owner may read or write {}", path.display()))
                .because(
                    "with the key, a host that has a peer's address can read the flows and redirect them",
                );
        return Some(finding.fix(format!("chmod 600 {}", word(path.display()))));
    }
    sync.filter(|sync| sync.key_ids != ids)?;
    Some(
        Finding::warning("sync", format!("{} has changed since it was read", path.display()))
            .fix("lb reload"),
    )
}

fn of_peer(name: &str, peer: &PeerSyncStatus, sync: &SyncStatus) -> Vec<Finding> {
    if !peer.connected {
        let finding =
            Finding::warning("sync", format!("{name} is not connected, so a failover to it breaks flows"));
        let help = format!(
            "check that it runs lb with this node in its peers, the same key and sync_port = {}, and that no firewall blocks that TCP port",
            sync.port
        );
        return vec![finding.because(peer.error.as_deref().unwrap_or("it is being connected to")).help(help)];
    }
    let mut findings = Vec::new();
    let mut warn = |what: String, why: String, help: &str| {
        findings.push(Finding::warning("sync", what).because(why).help(help));
    };
    if let Some(lag) = peer.lag_seconds.filter(|&lag| lag > MAX_LAG_SECONDS) {
        let why = "a failover breaks the flows that are younger than that".into();
        warn(format!("{name} lags by {lag:.1} s"), why, "check its CPU load, and the link to it");
    }
    if let Some(shortfall) = peer.shortfall().filter(|_| peer.in_sync && !peer.lacked_services.is_empty()) {
        let why = "a failover to it breaks those flows".into();
        warn(format!("{name} {shortfall}"), why, "give every peer the same services, by the same names");
    }
    for (count_of, who, whose) in
        [(peer.unplaced_there, name, "this node"), (peer.unplaced_here, "this node", name)]
    {
        if count_of > 0 {
            warn(
                format!("{who} could not keep {} from {whose}", count(count_of, "record")),
                "its tables are full, or it lacks their service".into(),
                "give every peer the same services, by the same names, and max_flows and max_nat_flows for the flows of all",
            );
        }
    }
    if let Some(mismatch) = &peer.nat_mismatch {
        let help = "give every peer the same peers, nat_sources, nat_ports and announce";
        warn(format!("{name} does not share NAT with this node as it should"), mismatch.clone(), help);
    }
    if let Some(newest) = sync.key_ids.last().filter(|newest| !peer.key_ids.contains(newest)) {
        let why = "retiring the older keys now would cut it off".into();
        warn(
            format!("{name} lacks the key {newest}"),
            why,
            "copy the sync_key_file there, and run `lb reload` there",
        );
    }
    findings
}
