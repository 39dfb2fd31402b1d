//! Reads a `real_server`.

use std::num::NonZeroU32;

use lb_model::config::UpOrDown;
use lb_model::problem::Problem;

use super::settings::Settings;
use super::statement::{Statement, Suffix};
use super::{NO_MAIL, checkers, method, script};
use crate::import::ipvs::{Forwarding, RealServer};
use crate::import::notes::Notes;
use crate::import::source::Line;

pub const MAX_WEIGHT: u32 = i32::MAX as u32;

/// Those that are worth suggesting for a misspelt one.
const KEYWORDS: &[&str] = &[
    "HTTP_GET",
    "MISC_CHECK",
    "SSL_GET",
    "TCP_CHECK",
    "connect_timeout",
    "delay_before_retry",
    "inhibit_on_failure",
    "lthreshold",
    "lvs_method",
    "retry",
    "uthreshold",
    "weight",
];

/// What its virtual server says for all, wherever in the block that stands.
#[derive(Clone, Default)]
pub struct Defaults {
    pub weight: Option<(u32, Line)>,
    pub inhibited: Option<Line>,
    pub settings: Settings,
}

pub fn read(
    block: &Statement,
    defaults: Defaults,
    forwarding: (Forwarding, Line),
    notes: &mut Notes,
) -> Result<RealServer, Problem> {
    let mut server = RealServer::new(block.endpoint(notes)?, forwarding);
    server.weight = defaults.weight.unwrap_or(server.weight);
    server.inhibited = defaults.inhibited;
    let script_timeout = defaults.settings.interval;
    let (mut settings, mut blocks) = (defaults.settings, Vec::new());
    for statement in block.body(notes) {
        let line = &statement.line;
        match statement.keyword.as_str() {
            "weight" => {
                if let Some(weight) = statement.number(0..=MAX_WEIGHT, Suffix::IsDropped, notes)? {
                    server.weight = (weight, line.clone());
                }
            }
            "lvs_method" => server.forwarding = method::read(statement, notes)?.unwrap_or(server.forwarding),
            "uthreshold" => server.upper_threshold = threshold(statement, notes)?,
            "lthreshold" => server.lower_threshold = threshold(statement, notes)?,
            "inhibit_on_failure" => match statement.switch(notes) {
                Some(true) => server.inhibited = Some(line.clone()),
                Some(false) => server.inhibited = None,
                None => {}
            },
            "notify_up" => script::notify(statement, UpOrDown::Up, &mut server.notify, notes)?,
            "notify_down" => script::notify(statement, UpOrDown::Down, &mut server.notify, notes)?,
            "smtp_alert" => {
                if statement.switch(notes) == Some(true) {
                    notes.left_out(line, NO_MAIL);
                }
            }
            "snmp_name" => notes.left_out(line, "lb has no SNMP agent"),
            "FILE_CHECK" | "BFD_CHECK" => {
                notes.left_out(line, "lb has no such check; an exec check can run a script");
            }
            "real_server" => return Err(line.fail("this real_server is inside another", "add a } above it")),
            keyword => match checkers::Kind::of(keyword) {
                Some(kind) => blocks.push((kind, statement)),
                None if settings.take(statement, notes)? => {}
                None => statement.unknown(KEYWORDS, notes),
            },
        }
    }
    if !settings.starts_down {
        server.notify.iter_mut().for_each(|it| it.initially = Some(UpOrDown::Up));
    }
    for (kind, block) in blocks {
        server.checks.extend(checkers::read(kind, block, settings.clone(), script_timeout, notes)?);
    }
    Ok(server)
}

fn threshold(statement: &Statement, notes: &mut Notes) -> Result<Option<(NonZeroU32, Line)>, Problem> {
    let number = statement.number(0..=u32::MAX, Suffix::IsDropped, notes)?;
    Ok(number.and_then(NonZeroU32::new).map(|it| (it, statement.line.clone())))
}
