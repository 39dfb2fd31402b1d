//! Groups lines into statements and their blocks.

use std::mem;

use lb_model::problem::{Problem, Quoted};

use super::statement::Statement;
use crate::import::source::Line;

const MAX_DEPTH: usize = 16;

enum Token {
    /// Without its quotes, and where in the line it ends.
    Word(String, usize),
    Open,
    Close,
}

fn tokens(line: &Line) -> Result<Vec<Token>, Problem> {
    let (mut tokens, mut word, mut is_quoted) = (Vec::new(), None::<String>, false);
    let mut chars = line.text.char_indices();
    while let Some((at, c)) = chars.next() {
        // A brace that opens inside a word, as in `${NAME}`, is part of it, and so is its partner.
        let is_inner = |word: &String| match c {
            '{' => chars.clone().next().is_some_and(|(_, next)| !next.is_whitespace() && next != '}'),
            _ => word.rsplit('}').next().is_some_and(|tail| tail.contains('{')),
        };
        match c {
            '"' => {
                is_quoted = !is_quoted;
                word.get_or_insert_default();
            }
            '\\' if is_quoted => word.get_or_insert_default().extend(chars.next().map(|(_, c)| c)),
            '{' | '}' if !is_quoted && !word.as_ref().is_some_and(is_inner) => {
                tokens.extend(word.take().map(|word| Token::Word(word, at)));
                tokens.push(if c == '{' { Token::Open } else { Token::Close });
            }
            _ if !is_quoted && c.is_whitespace() => {
                tokens.extend(word.take().map(|word| Token::Word(word, at)));
            }
            _ => word.get_or_insert_default().push(c),
        }
    }
    if is_quoted {
        return Err(line.fail("a quote is not closed", "close it on the same line"));
    }
    tokens.extend(word.map(|word| Token::Word(word, line.text.len())));
    Ok(tokens)
}

/// A statement ends with its line or at a brace. Its block may open on the next line.
pub fn parse(lines: &[Line]) -> Result<Vec<Statement>, Problem> {
    let (mut block, mut outer) = (Vec::<Statement>::new(), Vec::<(Vec<Statement>, Statement)>::new());
    for line in lines {
        let mut tokens = tokens(line)?.into_iter().peekable();
        while let Some(token) = tokens.next() {
            match token {
                Token::Word(first, start) => {
                    let (mut arguments, mut end) = (Vec::new(), start);
                    while let Some(Token::Word(word, at)) = tokens.next_if(|it| matches!(it, Token::Word(..)))
                    {
                        arguments.push(word);
                        end = at;
                    }
                    let written = line.text[start..end].to_owned();
                    let line = line.with(format!("{first} {}", arguments.join(" ")).trim_end());
                    block.push(Statement { keyword: first, arguments, written, block: None, line });
                }
                Token::Open if outer.len() == MAX_DEPTH => {
                    return Err(
                        line.fail(format!("blocks are over {MAX_DEPTH} deep"), "close those above with }")
                    );
                }
                Token::Open => {
                    let owner = block.pop().filter(|owner| owner.block.is_none());
                    let owner = owner.ok_or_else(|| line.fail("this { follows no keyword", "remove it"))?;
                    outer.push((mem::take(&mut block), owner));
                }
                Token::Close => {
                    let unopened = || {
                        line.fail("this } closes nothing", "remove it, or add the { that is missing above")
                    };
                    let (siblings, mut owner) = outer.pop().ok_or_else(unopened)?;
                    owner.block = Some(mem::replace(&mut block, siblings));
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
