//! The demo of three balancers, one of which fails in the middle of a pool change.

use anyhow::Result;

use super::story::{Stage, Story, vip};
use crate::lab::{Addresses, Balancer};

const NODES: usize = 3;

pub fn play(story: &mut Story) -> Result<Stage> {
    story.say("Building a lab in private network namespaces: a client, a router, three balancers and four backends.")?;
    let mut stage = Stage::new(NODES)?;
    let [first, second, third, fourth] = [0, 1, 2, 3].map(|index| Addresses::backend(index).0);
    let flags = format!("--iface eth0 --vip {} --from 10.0.0.0/16", vip().ip());
    story.say(format_args!("\nOn each backend:\n$ lb agent {flags}"))?;
    for host in &stage.site.backends {
        let backend = Balancer::new(host, &std::env::current_exe()?)?;
        stage.daemons.push(backend.agent(&flags)?);
        stage.balancers.push(backend);
    }
    let (site, nodes) = (&stage.site, &stage.balancers[..NODES]);
    let service = format!(
        "interfaces = [\"eth0\"]\nannounce = \"none\"\nmax_flows = 100_000\nmax_services = 16\n\n\
         [[service]]\nname = \"web\"\nvip = \"{}\"\nmode = \"gue\"\nsecond_chance = true\n\
         backends = [\"{first}\", \"{second}\", \"{third}\"]",
        vip()
    );
    story.say(format_args!(
        "\nOn each balancer, lb.toml:\n{}",
        crate::console::lines(service.lines(), "  ").trim_end()
    ))?;
    let start = || {
        let start = |node: &Balancer| {
            std::fs::write(node.file("lb.toml"), &service)?;
            node.run("--config lb.toml")
        };
        let daemons = nodes.iter().map(start).collect::<Result<Vec<_>>>()?;
        site.route_vips(&[0, 1, 2]).map(|()| daemons)
    };
    let action = "$ lb run --config lb.toml\nThe router spreads the VIP over the three, by ECMP.";
    let mut daemons = story.step(site, action.into(), start)?;
    for command in [format!("backend add {fourth}"), format!("backend drain {first}")] {
        let on_each = || nodes.iter().try_for_each(|node| node.lb(&command).map(drop));
        story.step(site, format!("On each balancer:\n$ lb {command}"), on_each)?;
    }
    let report = nodes[0].lb("node drain --dry-run")?;
    let action = format!(
        "Balancer 1 fails, where {}.\nThe router moves its flows to the others, which have never seen them.",
        report.lines().next().unwrap_or_default()
    );
    story.step(site, action, || {
        drop(daemons.remove(0));
        nodes[0].host.set_up("eth0", false)?;
        site.route_vips(&[1, 2])
    })?;
    stage.daemons.append(&mut daemons);
    Ok(stage)
}
