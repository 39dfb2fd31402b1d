//! `lb deny add` and `lb deny remove`.

use super::draft::Draft;
use crate::api::DenyRequest;
use crate::change::{Change, DENIALS_CHANGED};
use crate::config::{Denial, Prefix};
use crate::overrides::Overrides;
use crate::problem::{Kind, Problem};
use crate::time::Now;

const LONGEST_SECONDS: u64 = 366 * 24 * 3600;

fn change(prefix: Prefix, what: &str) -> Change {
    Change::of_node(format!("{prefix}: {what}")).in_public(DENIALS_CHANGED)
}

pub(super) fn add(draft: &mut Draft, request: &DenyRequest, now: Now) -> Result<(), Problem> {
    if request.seconds.is_some_and(|seconds| !(1..=LONGEST_SECONDS).contains(&seconds)) {
        let problem = Problem::new("the time of a denial is out of range");
        return Err(problem.help("use 1s to 366d, or give none to deny for good").kind(Kind::Usage));
    }
    // The present second has partly passed.
    let until = request.seconds.map(|seconds| now.unix_seconds() + seconds + 1);
    for &prefix in &request.prefixes {
        let denial = Denial { prefix, until };
        let change = if draft.file().denied.listed.contains(&prefix) {
            change(prefix, "already in the config's deny").repeat_if(true)
        } else if draft.overrides.denials().contains(&Denial { prefix, until: None }) {
            // A script's short ban must not lift a lasting one.
            change(prefix, "already denied for good").repeat_if(true)
        } else {
            draft.overrides.deny(denial);
            change(prefix, &format!("denied{}", denial.end()))
        };
        draft.receipt.changes.push(change);
        if prefix.length() == 0 {
            draft
                .receipt
                .warnings
                .push(format!("{prefix} has every address of its family, so none reaches a VIP"));
        }
    }
    if draft.overrides.denials().len() > Overrides::MAX_DENIALS {
        return Err(Problem::new(format!("commands can deny up to {} prefixes", Overrides::MAX_DENIALS))
            .help("remove some, or move them to a deny_file"));
    }
    Ok(())
}

pub(super) fn remove(draft: &mut Draft, request: &DenyRequest) -> Result<(), Problem> {
    if request.seconds.is_some() {
        return Err(Problem::new("a removal has no time").help("leave out `seconds`").kind(Kind::Usage));
    }
    let ended: Vec<_> = request.prefixes.iter().map(|&it| draft.overrides.end_denial(it).is_some()).collect();
    let remaining = draft.overrides.apply(draft.file()).denied;
    for (&prefix, has_ended) in request.prefixes.iter().zip(ended) {
        match (has_ended, remaining.rule_against(prefix)) {
            (false, Some(rule)) => {
                return Err(Problem::new(format!("no command has denied {prefix} by itself"))
                    .because(rule)
                    .help("remove that prefix instead; if a file has it, edit the file and reload"));
            }
            (false, None) => {
                draft.receipt.changes.push(change(prefix, "not denied; nothing to remove").repeat_if(true));
            }
            (true, rule) => {
                draft.receipt.changes.push(change(prefix, "no longer denied by command"));
                draft.receipt.warnings.extend(rule.map(|rule| format!("{prefix} stays denied: {rule}")));
            }
        }
    }
    Ok(())
}
