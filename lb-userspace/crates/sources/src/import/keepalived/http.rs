//! Reads what is particular to `HTTP_GET` and `SSL_GET`.

use std::ops::RangeInclusive;

use hex::FromHex;
use lb_model::config::{CheckKind, HttpCheck, Tls};
use lb_model::problem::{Problem, Quoted};

use super::statement::Statement;
use crate::import::notes::Notes;
use crate::import::source::Line;

const URL_KEYWORDS: &[&str] = &["path", "digest", "status_code", "virtualhost", "regex"];
/// A pattern without any of these matches only itself.
const REGEX_SYNTAX: &str = r"\^$.|?*+()[]{}";

/// A check for each URL. `own` are the checker's lines that other kinds do not have.
pub fn read(
    block: &Statement,
    own: &[&Statement],
    host: Option<&str>,
    tls: Option<&Tls>,
    notes: &mut Notes,
) -> Result<Vec<(CheckKind, Line)>, Problem> {
    let mut checks = Vec::new();
    for statement in own {
        let line = &statement.line;
        match statement.keyword.as_str() {
            "url" => {
                let check = url(statement, host, tls, notes)?;
                checks.extend(check.map(|it| (CheckKind::Http(it), line.clone())));
            }
            "http_protocol" if statement.value(notes)? != "1.1" => {
                notes.left_out(line, "lb's checks speak HTTP/1.1");
            }
            "sni_name" => notes.left_out(line, "lb sends the check's host as the name"),
            // lb speaks HTTP/1.1, sends the name, and asks for all URLs at once.
            _ => {}
        }
    }
    if checks.is_empty() {
        block.ignore("it has no url", notes);
    }
    Ok(checks)
}

fn url(
    block: &Statement,
    host: Option<&str>,
    tls: Option<&Tls>,
    notes: &mut Notes,
) -> Result<Option<HttpCheck>, Problem> {
    let mut check = HttpCheck {
        path: String::new(),
        host: host.map(str::to_owned),
        statuses: Vec::new(),
        expect: Vec::new(),
        digest: None,
        tls: tls.cloned(),
    };
    for statement in block.body(notes) {
        let line = &statement.line;
        match statement.keyword.as_str() {
            "path" => statement.value(notes)?.clone_into(&mut check.path),
            "virtualhost" => check.host = Some(statement.value(notes)?.to_owned()),
            "status_code" => {
                for word in &statement.arguments {
                    match statuses(word) {
                        Some(range) => check.statuses.push(range),
                        None => notes.ignored(
                            line,
                            format!("keepalived ignores {}, which is no status", Quoted(word)),
                        ),
                    }
                }
            }
            "digest" => match FromHex::from_hex(statement.value(notes)?) {
                Ok(_) if check.digest.is_some() => statement.ignore("the url has a digest already", notes),
                Ok(digest) => check.digest = Some(digest),
                Err(_) => statement.ignore("it is not 32 hex digits", notes),
            },
            "regex" => check.expect = literal(statement, block, notes),
            "regex_no_match" | "regex_options" | "regex_min_offset" | "regex_max_offset" | "regex_stack"
            | "tls_compliant" => {}
            _ => statement.unknown(URL_KEYWORDS, notes),
        }
    }
    if check.path.is_empty() {
        block.ignore("it has no path", notes);
        return Ok(None);
    }
    if check.statuses.is_empty() {
        check.statuses.push(200..=299);
    }
    Ok(Some(check))
}

fn statuses(word: &str) -> Option<RangeInclusive<u16>> {
    let (first, last) = word.split_once('-').unwrap_or((word, word));
    let (first, last) = (first.parse().ok()?, last.parse().ok()?);
    Some(first..=last).filter(|_| 100 <= first && first <= last && last <= 599)
}

/// The text that a `regex` looks for, or nothing if it asks for more than that.
fn literal(regex: &Statement, url: &Statement, notes: &mut Notes) -> Vec<u8> {
    let has_options =
        url.children().iter().any(|it| it.keyword.starts_with("regex_") && it.keyword != "regex_stack");
    match regex.arguments.as_slice() {
        [pattern] if !has_options && !pattern.contains(|c| c == '\'' || REGEX_SYNTAX.contains(c)) => {
            pattern.clone().into_bytes()
        }
        _ => {
            notes.left_out(&regex.line, "lb looks only for plain text in a page; give it some in expect");
            Vec::new()
        }
    }
}
