//! Holds connections open through a demo's steps, and reports on them.

use std::net::SocketAddr;

use anyhow::{Result, ensure};
use serde::Serialize;

use crate::console::print;
use crate::lab::{Addresses, Balancer, Crowd, Family, Interrupt, Process, Server, Site, VIP};

const NEW_CONNECTIONS: usize = 300;
pub const BACKENDS: usize = 4;

/// A lab with all that runs in it.
pub struct Stage {
    pub daemons: Vec<Process>,
    pub balancers: Vec<Balancer>,
    pub site: Site,
    pub servers: Vec<Server>,
}

pub fn vip() -> SocketAddr {
    VIP.at(Family::V4, 80)
}

impl Stage {
    pub fn new(balancers: usize) -> Result<Self> {
        let (site, binary) = (Site::new(balancers, BACKENDS)?, std::env::current_exe()?);
        let servers =
            site.backends.iter().zip(0..).map(|(host, number)| Server::start(host, number, &[vip()]));
        Ok(Self {
            daemons: Vec::new(),
            balancers: site
                .balancers
                .iter()
                .map(|host| Balancer::new(host, &binary))
                .collect::<Result<_>>()?,
            servers: servers.collect::<Result<_>>()?,
            site,
        })
    }
}

#[derive(Serialize)]
struct Step {
    action: String,
    /// Connections that were open before the action.
    held: usize,
    broken: usize,
    /// By backend.
    new_connections: Vec<usize>,
    open_connections: Vec<usize>,
}

pub struct Story {
    is_json: bool,
    interrupt: Interrupt,
    /// The new connections of each step are shared between these.
    vips: Vec<SocketAddr>,
    crowd: Crowd,
    steps: Vec<Step>,
}

impl Story {
    pub fn new(is_json: bool, interrupt: Interrupt) -> Self {
        Self { is_json, interrupt, vips: vec![vip()], crowd: Crowd::default(), steps: Vec::new() }
    }

    pub fn connect_to(&mut self, vip: SocketAddr) {
        self.vips.push(vip);
    }

    pub fn say(&self, text: impl std::fmt::Display) -> Result<()> {
        self.interrupt.check()?;
        if !self.is_json {
            print(text)?;
        }
        Ok(())
    }

    /// Acts, then tries every held connection and opens more.
    pub fn step<T>(&mut self, site: &Site, action: String, act: impl FnOnce() -> Result<T>) -> Result<T> {
        self.say(format_args!("\n{action}"))?;
        let outcome = act()?;
        let (held, broken) = (self.crowd.0.len(), self.crowd.count_broken());
        let mut new = Crowd::default();
        for &vip in &self.vips {
            new.0.append(&mut Crowd::open(&site.client, vip, NEW_CONNECTIONS / self.vips.len())?.0);
        }
        let new_connections = new.spread(BACKENDS);
        self.crowd.0.append(&mut new.0);
        let open_connections = self.crowd.spread(BACKENDS);
        if held > 0 {
            self.say(format_args!("  {held} open connections tried: {broken} broken"))?;
        }
        self.say(format_args!(
            "  {NEW_CONNECTIONS} new connections opened and held:\n    BACKEND    OPEN   NEW"
        ))?;
        for (index, (open, &new)) in open_connections.iter().zip(&new_connections).enumerate() {
            let row = format!(
                "    {:<9} {open:>5} {new:>5}  {}",
                Addresses::backend(index).0,
                "#".repeat(new.div_ceil(4))
            );
            self.say(row.trim_end())?;
        }
        self.steps.push(Step { action, held, broken, new_connections, open_connections });
        Ok(outcome)
    }

    pub fn end(mut self) -> Result<()> {
        let opened = self.steps.len() * NEW_CONNECTIONS;
        let broken = self.steps.iter().map(|step| step.broken).sum::<usize>() + self.crowd.count_broken();
        self.say(format_args!("\nbroken connections: {broken} of {opened}"))?;
        if self.is_json {
            print(serde_json::json!({ "connections": opened, "broken": broken, "steps": self.steps }))?;
        }
        ensure!(broken == 0, "connections broke, which they must not; please report this");
        Ok(())
    }
}
