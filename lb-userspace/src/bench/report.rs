//! What `lb bench` found.

use std::collections::BTreeMap;

use lb_model::config::Mode;
use lb_model::problem::count;
use serde::Serialize;

use super::traffic::Protocol;
use crate::console::{columns, short};

#[derive(Serialize)]
pub struct Report {
    pub generator: &'static str,
    pub mode: Mode,
    pub family: &'static str,
    pub protocol: Protocol,
    pub flows: u32,
    pub frame_size: u16,
    /// The first is `lb` itself.
    pub rates: Vec<Rates>,
    pub nanoseconds_per_packet: f64,
    /// Packets delivered to each backend.
    pub spread: Vec<u64>,
    pub pool_changes: u32,
    pub drops: BTreeMap<String, u64>,
    /// Of kernel memory, for each flow that the mode's table is sized for.
    pub bytes_per_flow: f64,
}

#[derive(Serialize)]
pub struct Rates {
    pub subject: &'static str,
    pub cores: usize,
    pub offered: u64,
    pub delivered: u64,
    pub offered_per_second: f64,
    pub delivered_per_second: f64,
    pub lost_per_second: f64,
}

impl Report {
    pub fn text(&self) -> String {
        let ours = self.rates.first().map_or(0.0, |it| it.delivered_per_second);
        let row = |it: &Rates| {
            let rates = [it.offered_per_second, it.delivered_per_second, it.lost_per_second]
                .map(|rate| short(rate as u64));
            let ratio = format!("{:.2}", ours / it.delivered_per_second.max(1.0));
            [&[it.subject.into(), it.cores.to_string()], &rates[..], &[ratio]].concat()
        };
        let headings = ["SUBJECT", ">CORES", ">OFFERED/S", ">DELIVERED/S", ">LOST/S", ">FIRST ÷ THIS"];
        let mean = self.spread.iter().sum::<u64>().max(1) as f64 / self.spread.len() as f64;
        let [least, most] = [self.spread.iter().min(), self.spread.iter().max()]
            .map(|it| it.map_or(0.0, |&it| it as f64 / mean));
        let drops: Vec<_> = self.drops.iter().map(|(reason, count)| format!("{reason} {count}")).collect();
        format!(
            "mode {}, {} {}, {}, frames of {} bytes, from {}\n\n{}\nprogram     {:.1} ns per packet\n\
             spread      {least:.2} to {most:.2} times the mean, over {}\npool        {}\ndrops       {}\n\
             flow table  {:.1} bytes per flow\n\nveth leaves out the NIC, and the generator and the sink share each core with the subject.",
            self.mode,
            self.family,
            format!("{:?}", self.protocol).to_uppercase(),
            count(self.flows, "flow"),
            self.frame_size,
            self.generator,
            columns(&headings, self.rates.iter().map(row)),
            self.nanoseconds_per_packet,
            count(self.spread.len(), "backend"),
            count(self.pool_changes, "change"),
            if drops.is_empty() { "none".into() } else { drops.join(", ") },
            self.bytes_per_flow,
        )
    }
}
