//! A program and its arguments, as `exec` checks and `notify` name them.

use std::path::{Component, Path};

use serde::{Deserialize, Serialize};

use super::field::{Field, List, Located, Parsed};
use super::node::Node;
use crate::problem::{Problem, Quoted};

const MAX_WORDS: usize = 256;
const MAX_BYTES: usize = 8192;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct CommandLine {
    /// A path within the folder of `--allow-exec`, or an absolute one that leads there.
    pub program: String,
    pub arguments: Vec<String>,
}

impl CommandLine {
    /// The first word is the program.
    pub fn new(words: Vec<String>) -> Result<Self, Problem> {
        if words.len() > MAX_WORDS || words.iter().map(String::len).sum::<usize>() > MAX_BYTES {
            return Err(Problem::new("the command is too long")
                .help(format!("use at most {MAX_WORDS} words, and {MAX_BYTES} bytes in all")));
        }
        if words.iter().any(|word| word.contains('\0')) {
            return Err(Problem::new("the command has a NUL character").help("remove it"));
        }
        let mut words = words.into_iter();
        let Some(program) = words.next().filter(|program| !program.trim().is_empty()) else {
            return Err(
                Problem::new("the command names no program").help("write [\"program\", \"argument\"]")
            );
        };
        if Path::new(&program).components().any(|part| part == Component::ParentDir) {
            return Err(Problem::new(format!("the program's path {} has \"..\" in it", Quoted(&program)))
                .help("name a program in the folder of `lb run --allow-exec`"));
        }
        Ok(Self { program, arguments: words.collect() })
    }

    pub(super) fn read(words: List<String>, node: Node) -> Parsed<Self> {
        if node.is_text() && words.iter().any(|word| word.value.contains(char::is_whitespace)) {
            let problem = Problem::new("a command is a list of words, since no shell splits it");
            return Err(Located(node.offset(), problem.help("write [\"program\", \"argument\"]")));
        }
        let words = words.into_iter().map(|word| word.value).collect();
        Self::new(words).map_err(|problem| Located(node.offset(), problem))
    }

    pub(super) fn words(&self) -> List<String> {
        std::iter::once(&self.program).chain(&self.arguments).cloned().map(Field::new).collect()
    }
}
