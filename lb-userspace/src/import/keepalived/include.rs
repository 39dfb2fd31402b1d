//! Finds the files that an `include` names.

use std::path::{Path, PathBuf};

use glob::Pattern;

use crate::problem::{Problem, Quoted};

pub const KEYWORDS: [&str; 6] = ["include", "includer", "includem", "includew", "includeb", "includea"];
const MAX_ALTERNATIVES: usize = 256;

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
pub fn files(folder: &Path, pattern: &str) -> Result<Vec<PathBuf>, Problem> {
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
        let whole = Path::new(&Pattern::escape(&folder.to_string_lossy())).join(&pattern);
        for found in glob::glob(&whole.to_string_lossy()).map_err(|error| invalid(error.msg))? {
            let path =
                found.map_err(|error| invalid(&error.to_string()).help("check the folder's permissions"))?;
            if path.is_file() && (takes_hidden || !is_hidden(&path)) {
                // A bare `-` would be standard input.
                files.push(if path == Path::new("-") { "./-".into() } else { path });
            }
        }
    }
    Ok(files)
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
