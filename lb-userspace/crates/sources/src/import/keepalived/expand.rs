//! What keepalived does to lines before it parses them: comments, includes, `@` conditions, `$` parameters and `~` loops.

use std::fs;
use std::path::{Path, PathBuf};

use lb_model::problem::{Problem, Quoted};
use rustc_hash::FxHashMap;

use super::{include, repeat};
use crate::import::notes::Notes;
use crate::import::source::{self, Line, Reader};

const MAX_DEPTH: usize = 32;
const MAX_FILES: usize = 10_000;
const MAX_LINE: usize = 64 << 10;
/// Bounds the work that loops and parameters can ask for. A step costs its text, and `STEP` more.
const MAX_EXPANSION: usize = 64 << 20;
const STEP: usize = 32;

struct Expander<'a> {
    config_id: Option<&'a str>,
    notes: &'a mut Notes,
    reader: Reader,
    /// The files being read, the innermost last: as named, and with links resolved.
    open: Vec<(PathBuf, Option<PathBuf>)>,
    parameters: FxHashMap<String, String>,
    files: usize,
    lookups: usize,
    spent: usize,
    lines: Vec<Line>,
}

pub fn lines(path: &Path, config_id: Option<&str>, notes: &mut Notes) -> Result<Vec<Line>, Problem> {
    let given = [("_HASH", Some("#")), ("_BANG", Some("!")), ("_INSTANCE", config_id)];
    let parameters =
        given.into_iter().filter_map(|(name, value)| Some((name.into(), value?.into()))).collect();
    let (reader, open, lines) = Default::default();
    let mut expander =
        Expander { config_id, notes, reader, open, parameters, files: 0, lookups: 0, spent: 0, lines };
    let lines = expander.reader.lines(path)?;
    expander.file(path, &lines, 0)?;
    Ok(expander.lines)
}

fn without_comment(text: &str) -> &str {
    let (mut is_quoted, mut is_escaped) = (false, false);
    let starts_comment = |c| {
        is_quoted ^= c == '"' && !is_escaped;
        is_escaped = c == '\\' && !is_escaped;
        !is_quoted && (c == '#' || c == '!')
    };
    text[..text.find(starts_comment).unwrap_or(text.len())].trim_end()
}

fn first_word(text: &str) -> (&str, &str) {
    text.split_once(char::is_whitespace).map_or((text, ""), |(word, rest)| (word, rest.trim_start()))
}

/// The parameter's name at the start of `text`, and what follows it.
fn split_name(text: &str) -> (&str, &str) {
    text.split_at(text.find(|c: char| !c.is_ascii_alphanumeric() && c != '_').unwrap_or(text.len()))
}

fn definition(text: &str) -> Option<(&str, &str)> {
    let (name, rest) = split_name(text.strip_prefix('$')?);
    Some((name, rest.strip_prefix('=')?.trim())).filter(|_| !name.is_empty())
}

impl Expander<'_> {
    fn file(&mut self, path: &Path, lines: &[Line], depth: usize) -> Result<(), Problem> {
        let real = fs::canonicalize(path).ok().filter(|_| !source::is_stdin(path));
        self.open.push((path.to_owned(), real));
        let mut lines = lines.iter();
        while let Some(line) = lines.next() {
            let mut text = without_comment(&line.text).to_owned();
            let is_definition =
                definition(if text.starts_with('@') { first_word(&text).1 } else { &text }).is_some();
            while is_definition && text.ends_with('\\') {
                text.pop();
                text.push('\n');
                // A comment within a definition does not end it.
                text += lines
                    .by_ref()
                    .map(|it| without_comment(&it.text))
                    .find(|it| !it.is_empty())
                    .unwrap_or("");
            }
            self.line(line, &text, depth)?;
        }
        self.open.pop();
        Ok(())
    }

    fn spend(&mut self, line: &Line, text: &str, depth: usize) -> Result<(), Problem> {
        self.spent += text.len() + STEP;
        let excess = if depth > MAX_DEPTH {
            format!("includes, loops and parameters nest over {MAX_DEPTH} deep")
        } else if text.len() > MAX_LINE {
            format!("this line is longer than the limit of {} KiB", MAX_LINE >> 10)
        } else if self.spent > MAX_EXPANSION {
            format!("the input expands to more than the limit of {} MiB", MAX_EXPANSION >> 20)
        } else {
            return Ok(());
        };
        Err(line.fail(excess, "look for a parameter that holds itself, or a loop that is too long"))
    }

    fn line(&mut self, line: &Line, text: &str, depth: usize) -> Result<(), Problem> {
        let text = text.trim();
        self.spend(line, text, depth)?;
        let (word, rest) = first_word(text);
        if let Some(condition) = word.strip_prefix('@') {
            let (wanted, is_negated) =
                condition.strip_prefix('^').map_or((condition, false), |id| (id, true));
            let id = self.config_id.ok_or_else(|| {
                let help = format!("give --config-id with the host's short name, such as {}", Quoted(wanted));
                line.fail("this line depends on which host reads it", help)
            })?;
            if (id == wanted) != is_negated {
                return self.line(line, rest, depth + 1);
            }
            self.notes
                .ignored(&line.with(&format!("{word} {}", first_word(rest).0)), "it is for another host");
        } else if let Some((name, value)) = definition(text) {
            self.parameters.insert(name.to_owned(), value.to_owned());
        } else if let Some((head, body)) = repeat::split(text) {
            let head = self.substitute(line, head, depth)?;
            let (names, rounds) = repeat::rounds(&head).map_err(|problem| problem.at(line))?;
            for values in rounds {
                self.spend(line, &head, depth)?;
                self.parameters.extend(names.iter().cloned().zip(values));
                self.line(line, body, depth + 1)?;
            }
        } else if let Some(value) = self.leading_parameter(word) {
            // It may stand for a condition, or for many lines that define parameters as they go.
            format!("{value} {rest}").lines().try_for_each(|text| self.line(line, text, depth + 1))?;
        } else if include::KEYWORDS.contains(&word.to_ascii_lowercase().as_str()) {
            let pattern = self.substitute(line, rest.trim_matches('"'), depth)?;
            self.include(&line.with(text), &word.to_ascii_lowercase(), &pattern, depth)?;
        } else if !text.is_empty() {
            let text = self.substitute(line, text, depth)?;
            self.lines.extend(text.lines().map(|text| line.with(text)));
        }
        Ok(())
    }

    fn leading_parameter(&self, word: &str) -> Option<String> {
        let name = word.strip_prefix('$')?;
        self.parameters
            .get(name.strip_prefix('{').and_then(|it| it.strip_suffix('}')).unwrap_or(name))
            .cloned()
    }

    fn folder(&self) -> &Path {
        self.open.last().and_then(|(path, _)| path.parent()).unwrap_or(Path::new(""))
    }

    /// Replaces `${NAME}`, and `$NAME` before a space. One that is not defined stays.
    fn substitute(&mut self, line: &Line, text: &str, depth: usize) -> Result<String, Problem> {
        let (mut done, mut rest) = (String::new(), text);
        while let Some((before, after)) = rest.split_once('$') {
            let (name, tail) = split_name(after.strip_prefix('{').unwrap_or(after));
            let tail = if after.starts_with('{') {
                tail.strip_prefix('}')
            } else {
                Some(tail).filter(|tail| tail.chars().next().is_none_or(char::is_whitespace))
            };
            let value = if name == "_PWD" {
                std::path::absolute(self.folder().join(".")).ok().map(|it| it.to_string_lossy().into())
            } else {
                self.parameters.get(name).cloned()
            };
            done += before;
            if let Some((value, tail)) = value.zip(tail) {
                self.spend(line, &value, depth + 1)?;
                done += &self.substitute(line, &value, depth + 1)?;
                self.spend(line, &done, depth)?;
                rest = tail;
            } else {
                done.push('$');
                rest = after;
            }
        }
        Ok(done + rest)
    }

    fn include(&mut self, line: &Line, keyword: &str, pattern: &str, depth: usize) -> Result<(), Problem> {
        let folder = self.folder().to_owned();
        let paths =
            include::files(&folder, pattern, &mut self.lookups).map_err(|problem| problem.at(line))?;
        if paths.is_empty() {
            if include::must_match(keyword, pattern) {
                let help = "copy the included files too; a relative path starts at the including file";
                return Err(line.fail(format!("no file matches {}", Quoted(pattern)), help));
            }
            self.notes.left_out(line, "no file matches");
        }
        self.files += paths.len().max(1);
        if self.files > MAX_FILES {
            return Err(line.fail(
                format!("more than {MAX_FILES} files are included"),
                "join some, or narrow the pattern",
            ));
        }
        for path in paths {
            let real = fs::canonicalize(&path).ok();
            if real.is_some() && self.open.iter().any(|(_, open)| *open == real) {
                let error = format!("{} includes itself", source::name(&path));
                return Err(line.fail(error, "remove this include, or narrow its pattern"));
            }
            let lines = self.reader.lines(&path).map_err(|problem| problem.at(line))?;
            self.file(&path, &lines, depth + 1)?;
        }
        Ok(())
    }
}
