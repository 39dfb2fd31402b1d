//! Reads `lvs_method`, which is also called `lb_kind`.

use std::num::NonZeroU16;

use lb_model::problem::Problem;

use super::statement::Statement;
use crate::import::ipvs::{self, Forwarding};
use crate::import::notes::Notes;
use crate::import::source::Line;

/// None for one that keepalived ignores.
pub fn read(statement: &Statement, notes: &mut Notes) -> Result<Option<(Forwarding, Line)>, Problem> {
    let line = &statement.line;
    let forwarding = match statement.argument(0)? {
        "NAT" => Forwarding::Nat,
        "DR" => Forwarding::Direct,
        "TUN" => return Ok(Some((tunnel(statement, notes), line.clone()))),
        "FNAT" | "FULLNAT" => {
            let reason = "only forks of keepalived know it, and the original runs NAT; it becomes mode \"fullnat\", \
                          which sends the client's address in no TCP option";
            notes.changed(line, reason);
            Forwarding::FullNat
        }
        _ => {
            statement.ignore("it knows only NAT, DR and TUN, in capitals; the default is NAT", notes);
            return Ok(None);
        }
    };
    statement.at_most(1, notes);
    Ok(Some((forwarding, line.clone())))
}

/// After any mistake in the options, keepalived drops them all and keeps the method.
fn tunnel(statement: &Statement, notes: &mut Notes) -> Forwarding {
    let Some((forwarding, has_checksum)) = options(&statement.arguments[1..]) else {
        notes.ignored(
            &statement.line,
            "keepalived ignores these options, which are not valid together, and runs IPIP",
        );
        return Forwarding::Ipip;
    };
    if has_checksum {
        notes.changed(&statement.line, format!("the checksum is left out: {}", ipvs::NO_CHECKSUM));
    }
    forwarding
}

fn options(words: &[String]) -> Option<(Forwarding, bool)> {
    let (mut kind, mut port, mut checksum) = ("ipip", None::<NonZeroU16>, "nocsum");
    let mut words = words.iter().map(String::as_str);
    while let Some(word) = words.next() {
        match word {
            "type" => kind = words.next()?,
            "port" => port = Some(words.next()?.parse().ok()?),
            "nocsum" | "csum" | "remcsum" => checksum = word,
            _ => return None,
        }
    }
    let forwarding = match (kind, port, checksum) {
        ("ipip", None, "nocsum") => Forwarding::Ipip,
        ("gue", Some(port), _) => Forwarding::Gue(port),
        ("gre", None, "nocsum" | "csum") => Forwarding::Gre,
        _ => return None,
    };
    Some((forwarding, checksum != "nocsum"))
}
