//! The demo of one balancer whose pool changes.

use anyhow::Result;

use super::relay;
use super::story::{Stage, Story, vip};
use crate::lab::Addresses;

pub fn play(story: &mut Story, has_page: bool) -> Result<Stage> {
    story.say(
        "Building a lab in private network namespaces: a client, a router, the balancer and four backends.",
    )?;
    let mut stage = Stage::new(1)?;
    let (site, balancer) = (&stage.site, &stage.balancers[0]);
    let [first, second, third, fourth] = [0, 1, 2, 3].map(|index| Addresses::backend(index).0);
    let page = if has_page { format!(" --metrics {}", relay::PAGE) } else { String::new() };
    let flags =
        format!("--iface eth0 --vip {} --backend {first} --backend {second} --backend {third}{page}", vip());
    let daemon = story.step(site, format!("$ lb run {flags}"), || balancer.run(&flags))?;
    for command in [format!("backend add {fourth}"), format!("backend drain {first}")] {
        story.step(site, format!("$ lb {command}"), || balancer.lb(&command))?;
    }
    stage.daemons.push(daemon);
    Ok(stage)
}
