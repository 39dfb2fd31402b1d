//! Finds the files that an `include` names.

use std::path::{Path, PathBuf};
use std::{fs, io};

use glob::Pattern;
use lb_model::problem::{Problem, Quoted};

pub const KEYWORDS: [&str; 6] = ["include", "includer", "includem", "includew", "includeb", "includea"];
const MAX_ALTERNATIVES: usize = 256;
/// For all the includes of one import. Links can give a few folders any number of paths.
const MAX_LOOKUPS: usize = 100_000;

/// Whether keepalived takes it as an error that no file matches.
pub fn must_match(keyword: &str, pattern: &str) -> bool {
    let has_wildcard = pattern.contains(['*', '?', '[']);
    match keyword {
        "includea" => true,
        "includem" => !has_wildcard,
        "includew" => has_wildcard,
        "includeb" => pattern.contains('{'),
        _ => false,
    }
}

/// Regular files only, since a pipe or a device may never end. In the order of the alternatives, then of the names.
/// `lookups` counts the paths looked at so far.
pub fn files(folder: &Path, pattern: &str, lookups: &mut usize) -> Result<Vec<PathBuf>, Problem> {
    let invalid = |cause: &str| {
        Problem::new(format!("cannot include {}", Quoted(pattern)))
            .because(cause)
            .help("name the files more simply")
    };
    if pattern.is_empty() {
        return Err(Problem::new("this include names no file").help("add the path, on the same line"));
    }
    let (mut pending, mut files, mut seen) = (vec![pattern.to_owned()], Vec::new(), 0);
    while let Some(mut pattern) = pending.pop() {
        if let Some(alternatives) = alternatives(&pattern) {
            seen += alternatives.len();
            if seen > MAX_ALTERNATIVES {
                return Err(invalid(&format!("its braces give over {MAX_ALTERNATIVES} alternatives")));
            }
            pending.extend(alternatives.into_iter().rev());
            continue;
        }
        // In glob(3), `**` does not descend, and no wildcard finds a hidden file such as an editor's.
        while pattern.contains("**") {
            pattern = pattern.replace("**", "*");
        }
        let is_hidden =
            |path: &Path| path.file_name().is_some_and(|it| it.as_encoded_bytes().starts_with(b"."));
        let takes_hidden = is_hidden(Path::new(&pattern));
        let found = walk(folder, &pattern, lookups).map_err(|failure| match failure {
            Failure::Syntax(cause) => invalid(cause),
            Failure::Unreadable(path, error) => invalid(&format!("cannot list {}: {error}", path.display()))
                .help("check the folder's permissions"),
            Failure::TooWide => invalid(&format!("the includes look at more than {MAX_LOOKUPS} paths"))
                .help("narrow the pattern, and look for links that form a loop"),
        })?;
        for path in found {
            if path.is_file() && (takes_hidden || !is_hidden(&path)) {
                // A bare `-` would be standard input.
                files.push(if path == Path::new("-") { "./-".into() } else { path });
            }
        }
    }
    Ok(files)
}

enum Failure {
    Syntax(&'static str),
    Unreadable(PathBuf, io::Error),
    TooWide,
}

/// The paths that `pattern` may name. `glob::glob` finds the same, but its work cannot be bounded.
fn walk(folder: &Path, pattern: &str, lookups: &mut usize) -> Result<Vec<PathBuf>, Failure> {
    let mut spend = || {
        *lookups += 1;
        if *lookups > MAX_LOOKUPS { Err(Failure::TooWide) } else { Ok(()) }
    };
    let mut paths = vec![folder.to_owned()];
    for part in Path::new(pattern).components() {
        let part = part.as_os_str().to_string_lossy();
        if !part.contains(['*', '?', '[']) {
            for path in &mut paths {
                spend()?;
                path.push(&*part);
            }
            continue;
        }
        let wanted = Pattern::new(&part).map_err(|error| Failure::Syntax(error.msg))?;
        for parent in std::mem::take(&mut paths) {
            let listed = if parent.as_os_str().is_empty() { Path::new(".") } else { &parent };
            if !listed.is_dir() {
                continue;
            }
            let (unreadable, first) = (|error| Failure::Unreadable(listed.to_owned(), error), paths.len());
            for entry in fs::read_dir(listed).map_err(unreadable)? {
                spend()?;
                let name = entry.map_err(unreadable)?.file_name();
                if name.to_str().is_some_and(|name| wanted.matches(name)) {
                    paths.push(parent.join(name));
                }
            }
            paths[first..].sort();
        }
    }
    Ok(paths)
}

/// Expands the first `{a,b}`, if there is one. Stops once there are too many.
fn alternatives(pattern: &str) -> Option<Vec<String>> {
    let (before, rest) = pattern.split_once('{')?;
    let (mut depth, mut start, mut choices) = (0, 0, Vec::new());
    for (index, c) in rest.char_indices() {
        match c {
            '{' => depth += 1,
            '}' if depth > 0 => depth -= 1,
            ',' | '}' if depth == 0 => {
                choices.push(&rest[start..index]);
                start = index + 1;
                if c == '}' {
                    let whole = |choice| format!("{before}{choice}{}", &rest[start..]);
                    return Some(choices.iter().take(MAX_ALTERNATIVES + 1).map(whole).collect());
                }
            }
            _ => {}
        }
    }
    None
}
