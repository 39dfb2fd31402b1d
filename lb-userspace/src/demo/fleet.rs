//! The demo of three balancers, one of which fails in the middle of a pool change.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use anyhow::Result;

use super::story::{Stage, Story, vip};
use crate::lab::{Addresses, Balancer, Server, Site, VIP};

const NODES: usize = 3;
const NAT_PORT: u16 = 81;
/// All nodes send from it.
const NAT_SOURCE: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);

/// Spreads the VIP and NAT's source over these nodes.
fn route(site: &Site, nodes: &[usize]) -> Result<()> {
    let gateways: Vec<_> = nodes.iter().map(|&node| Addresses::balancer(node).0.into()).collect();
    site.route_vips(nodes)?;
    site.router.set_route(IpAddr::from(NAT_SOURCE).into(), &gateways)
}

pub fn play(story: &mut Story) -> Result<Stage> {
    story.say("Building a lab in private network namespaces: a client, a router, three balancers and four backends.")?;
    let mut stage = Stage::new(NODES)?;
    let [first, second, third, fourth] = [0, 1, 2, 3].map(|index| Addresses::backend(index).0);
    let flags = format!("--iface eth0 --vip {} --from 10.0.0.0/16", vip().ip());
    story.say(format_args!("\nOn each backend:\n$ lb agent {flags}"))?;
    for (host, number) in stage.site.backends.iter().zip(0..) {
        let backend = Balancer::new(host, &std::env::current_exe()?)?;
        stage.daemons.push(backend.agent(&flags)?);
        stage.balancers.push(backend);
        stage.servers.push(Server::start(
            host,
            number,
            &[(Addresses::backend(number.into()).0, NAT_PORT).into()],
        )?);
    }
    let (site, nodes) = (&stage.site, &stage.balancers[..NODES]);
    let (nat_vip, peers) =
        (SocketAddr::from((VIP.0, NAT_PORT)), [0, 1, 2].map(|it| Addresses::balancer(it).0.to_string()));
    let backends = format!("backends = [\"{first}\", \"{second}\", \"{third}\"]");
    let config = format!(
        "interfaces = [\"eth0\"]\nannounce = \"route\"\nmax_flows = 100_000\nmax_nat_flows = 100_000\nmax_services = 16\n\
         peers = {peers:?}\nsync_key_file = \"sync.key\"\nnat_sources = [\"{NAT_SOURCE}\"]\n\n\
         [[service]]\nname = \"web\"\nvip = \"{}\"\nmode = \"gue\"\nsecond_chance = true\n{backends}\n\n\
         [[service]]\nname = \"nat\"\nvip = \"{nat_vip}\"\nmode = \"fullnat\"\n{backends}",
        vip()
    );
    story.say(format_args!(
        "\n$ lb keygen sync.key\nOn each balancer, that key and lb.toml:\n{}",
        crate::console::lines(config.lines(), "  ").trim_end()
    ))?;
    story.connect_to(nat_vip);
    let start = || {
        nodes[0].lb("keygen sync.key")?;
        let key = std::fs::read(nodes[0].file("sync.key"))?;
        let launch = |node: &Balancer| {
            std::fs::write(node.file("sync.key"), &key)?;
            std::fs::write(node.file("lb.toml"), &config)?;
            node.launch(&mut node.command("run --config lb.toml"))
        };
        let mut daemons = nodes.iter().map(launch).collect::<Result<Vec<_>>>()?;
        nodes.iter().zip(&mut daemons).try_for_each(|(node, daemon)| node.await_ready(daemon))?;
        nodes.iter().try_for_each(Balancer::await_sync)?;
        route(site, &[0, 1, 2]).map(|()| daemons)
    };
    let action =
        "$ lb run --config lb.toml\nThe router spreads the VIP and NAT's source over the three, by ECMP.";
    let mut daemons = story.step(site, action.into(), start)?;
    for command in [format!("backend add {fourth} --all-services"), format!("backend drain {first}")] {
        let on_each = || nodes.iter().try_for_each(|node| node.lb(&command).map(drop));
        story.step(site, format!("On each balancer:\n$ lb {command}"), on_each)?;
    }
    let report = nodes[0].lb("node drain --dry-run")?;
    let action = format!(
        "Balancer 1 fails, where {}.\nThe router moves its flows to the others, also those in NAT.",
        report.lines().next().unwrap_or_default()
    );
    story.step(site, action, || {
        drop(daemons.remove(0));
        nodes[0].host.set_up("eth0", false)?;
        route(site, &[1, 2])
    })?;
    stage.daemons.append(&mut daemons);
    Ok(stage)
}
