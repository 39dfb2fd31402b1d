//! Groups lines into statements and their blocks.

use std::mem;
use std::net::IpAddr;
use std::num::NonZeroU16;
use std::time::Duration;

use lb_model::problem::{Problem, Quoted};

use crate::import::ipvs::Endpoint;
use crate::import::source::Line;

const MAX_DEPTH: usize = 16;

pub struct Statement {
    /// In lower case.
    pub keyword: String,
    pub arguments: Vec<String>,
    pub children: Vec<Statement>,
    pub line: Line,
}

impl Statement {
    pub fn argument(&self, index: usize) -> Result<&str, Problem> {
        self.arguments.get(index).map(String::as_str).ok_or_else(|| {
            self.line.fail(format!("{} lacks a value", Quoted(&self.line.text)), "add it, on the same line")
        })
    }

    /// Its only argument. A second is likely another setting, which would be lost.
    pub fn value(&self) -> Result<&str, Problem> {
        self.at_most(1)?;
        self.argument(0)
    }

    pub fn at_most(&self, arguments: usize) -> Result<(), Problem> {
        self.arguments.get(arguments).map_or(Ok(()), |extra| {
            let error = format!("{} does not belong after {}", Quoted(extra), Quoted(&self.keyword));
            Err(self.line.fail(error, "put each setting on a line of its own"))
        })
    }

    pub fn seconds(&self) -> Result<Duration, Problem> {
        let word = self.value()?;
        let duration = word.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
        let milliseconds = duration.and_then(|it| u64::try_from((it.as_micros() + 500) / 1000).ok());
        milliseconds.map(Duration::from_millis).ok_or_else(|| {
            self.line.fail(format!("{} is not a time", Quoted(word)), "write it in seconds, such as 3 or 0.5")
        })
    }

    pub fn ip(&self, word: &str) -> Result<IpAddr, Problem> {
        word.parse().map_err(|_| {
            let help = if word.contains('$') {
                "define the parameter on an earlier line"
            } else {
                "write an address in numbers, then a space and the port"
            };
            self.line.fail(format!("{} is not an IP address", Quoted(word)), help)
        })
    }

    /// None for port 0, or no such argument.
    pub fn port(&self, index: usize) -> Result<Option<NonZeroU16>, Problem> {
        self.at_most(index + 1)?;
        self.arguments.get(index).map_or(Ok(0), |word| self.line.number(word)).map(NonZeroU16::new)
    }

    pub fn endpoint(&self) -> Result<Endpoint, Problem> {
        Ok(Endpoint { ip: self.ip(self.argument(0)?)?, port: self.port(1)?, line: self.line.clone() })
    }
}

enum Token {
    Word(String),
    Open,
    Close,
}

fn tokens(line: &Line) -> Result<Vec<Token>, Problem> {
    let (mut tokens, mut word, mut is_quoted) = (Vec::new(), None::<String>, false);
    let mut chars = line.text.chars().peekable();
    while let Some(c) = chars.next() {
        // A brace that opens inside a word, as in `${NAME}`, is part of it, and so is its partner.
        let is_inner = |word: &String| match c {
            '{' => chars.clone().next().is_some_and(|next| !next.is_whitespace() && next != '}'),
            _ => word.rsplit('}').next().is_some_and(|tail| tail.contains('{')),
        };
        match c {
            '"' => {
                is_quoted = !is_quoted;
                word.get_or_insert_default();
            }
            '\\' if is_quoted => word.get_or_insert_default().extend(chars.next()),
            '{' | '}' if !is_quoted && !word.as_ref().is_some_and(is_inner) => {
                tokens.extend(word.take().map(Token::Word));
                tokens.push(if c == '{' { Token::Open } else { Token::Close });
            }
            _ if !is_quoted && c.is_whitespace() => tokens.extend(word.take().map(Token::Word)),
            _ => word.get_or_insert_default().push(c),
        }
    }
    if is_quoted {
        return Err(line.fail("a quote is not closed", "close it on the same line"));
    }
    tokens.extend(word.map(Token::Word));
    Ok(tokens)
}

/// A statement ends with its line or at a brace. Its block may open on the next line.
pub fn parse(lines: &[Line]) -> Result<Vec<Statement>, Problem> {
    let (mut block, mut outer) = (Vec::<Statement>::new(), Vec::<(Vec<Statement>, Statement)>::new());
    for line in lines {
        let mut tokens = tokens(line)?.into_iter().peekable();
        while let Some(token) = tokens.next() {
            match token {
                Token::Word(first) => {
                    let mut arguments = Vec::new();
                    while let Some(Token::Word(word)) = tokens.next_if(|it| matches!(it, Token::Word(_))) {
                        arguments.push(word);
                    }
                    let line = line.with(format!("{first} {}", arguments.join(" ")).trim_end());
                    block.push(Statement {
                        keyword: first.to_lowercase(),
                        arguments,
                        children: Vec::new(),
                        line,
                    });
                }
                Token::Open if outer.len() == MAX_DEPTH => {
                    return Err(
                        line.fail(format!("blocks are over {MAX_DEPTH} deep"), "close those above with }")
                    );
                }
                Token::Open => {
                    let owner = block.pop().filter(|owner| owner.children.is_empty());
                    let owner = owner.ok_or_else(|| line.fail("this { follows no keyword", "remove it"))?;
                    outer.push((mem::take(&mut block), owner));
                }
                Token::Close => {
                    let unopened = || {
                        line.fail("this } closes nothing", "remove it, or add the { that is missing above")
                    };
                    let (siblings, mut owner) = outer.pop().ok_or_else(unopened)?;
                    owner.children = mem::replace(&mut block, siblings);
                    block.push(owner);
                }
            }
        }
    }
    match outer.pop() {
        Some((_, owner)) => {
            let error = format!("the block of {} is not closed", Quoted(&owner.line.text));
            Err(owner.line.fail(error, "add the } that is missing in it"))
        }
        None => Ok(block),
    }
}
