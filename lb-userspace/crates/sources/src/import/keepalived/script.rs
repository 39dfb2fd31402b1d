//! Reads the keywords that name a script.

use lb_model::config::{CommandLine, Notify, UpOrDown};
use lb_model::problem::Problem;

use super::statement::Statement;
use crate::import::notes::Notes;

pub const ONE_USER: &str = "all of lb's programs run as one user";

/// The command is one value, so only within quotes can it have arguments. None for one that lb does not take.
pub fn command(statement: &Statement, notes: &mut Notes) -> Result<Option<CommandLine>, Problem> {
    let line = &statement.line;
    let unclosed = || line.fail("a quote is not closed", "close it on the same line");
    statement.argument(0)?;
    let values = split(&statement.written).ok_or_else(unclosed)?;
    let (text, rest) = values.split_first().ok_or_else(unclosed)?;
    if !rest.is_empty() && statement.keyword == "misc_path" {
        notes.ignored(
            line,
            "keepalived ignores arguments that are not in one pair of quotes with the program",
        );
    } else if !rest.is_empty() {
        notes.changed(
            line,
            format!(
                "the words after the command, which keepalived takes as a user, are left out: {ONE_USER}"
            ),
        );
    }
    match CommandLine::new(split(text).ok_or_else(unclosed)?) {
        Ok(command) => {
            notes.changed(
                line,
                "lb runs it unprivileged, and only from the folder given to `lb run --allow-exec`",
            );
            Ok(Some(command))
        }
        Err(problem) => {
            notes.left_out(line, problem.error);
            Ok(None)
        }
    }
}

/// As a shell does, except that `#` starts no comment. A NUL, which no line has, stands in for it.
fn split(text: &str) -> Option<Vec<String>> {
    let words = shlex::split(&text.replace('#', "\0"))?;
    Some(words.into_iter().map(|word| word.replace('\0', "#")).collect())
}

/// Adds the script for one direction, unless there is one already.
pub fn notify(
    statement: &Statement,
    on: UpOrDown,
    all: &mut Vec<Notify>,
    notes: &mut Notes,
) -> Result<(), Problem> {
    if all.iter().any(|it| it.on == Some(on)) {
        statement.ignore("it has such a script already", notes);
    } else if let Some(command) = command(statement, notes)? {
        all.push(Notify { on: Some(on), ..Notify::new(command) });
    }
    Ok(())
}
