// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reads the softwires of a Snabb lwAFTR configuration (`snabb-softwire-v2` and `v3`).

use super::Table;
use crate::model::Row;
use sdaftr_common::error::{quoted, Result};

/// The statements that a configuration, or its table alone, starts with.
const OPENINGS: [&str; 7] = [
    "softwire-config",
    "snabb-softwire-v2:softwire-config",
    "snabb-softwire-v3:softwire-config",
    "binding-table",
    "softwire",
    "external-interface",
    "internal-interface",
];

/// The leaves of a softwire and its `port-set`. All but the last two are needed.
const LEAVES: [&str; 7] = [
    "b4-ipv6",
    "ipv4",
    "psid",
    "psid-length",
    "br-address",
    "reserved-ports-bit-count",
    "padding",
];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Token<'a> {
    Word(&'a str),
    Open,
    Close,
    End,
}

struct Parser<'a> {
    rest: &'a str,
    line: usize,
}

/// What a statement starts with.
enum Statement<'a> {
    Leaf(&'a str, &'a str),
    Block(&'a str),
}

pub(super) fn is_snabb(start: &str) -> bool {
    let mut parser = Parser {
        rest: start,
        line: 1,
    };
    matches!(parser.statement(), Ok(Some(Statement::Block(name))) if OPENINGS.contains(&name))
}

pub(super) fn read(text: &str, table: &mut Table) -> Result<()> {
    let mut parser = Parser {
        rest: text,
        line: 1,
    };
    let mut depth = 0usize;
    let fault = loop {
        match parser.statement() {
            Ok(Some(Statement::Block("softwire"))) => {
                let line = parser.line;
                match parser.leaves() {
                    Ok(leaves) => table.push(line, binding(&leaves))?,
                    Err(cause) => break cause,
                }
            }
            Ok(Some(Statement::Block("psid-map"))) => {
                break "this is Snabb's format of before 2017. Convert it with `snabb lwaftr migrate-configuration`".into()
            }
            Ok(Some(Statement::Block(_))) => depth += 1,
            Ok(Some(Statement::Leaf(..))) => {}
            Ok(None) if depth == 0 => break "this } closes nothing".into(),
            Ok(None) => depth -= 1,
            Err(cause) => break cause,
        }
        if depth == 0 && parser.is_at_end() {
            return Ok(());
        }
    };
    table.push(parser.line, Err(fault))
}

fn binding(leaves: &[(&str, &str)]) -> Result<Row, String> {
    let mut values = [None; LEAVES.len()];
    for &(name, value) in leaves {
        let place = LEAVES.iter().position(|&known| known == name);
        let place = place.ok_or_else(|| format!("a softwire has no leaf {}", quoted(name)))?;
        if values[place].replace(value).is_some() {
            return Err(format!("the softwire has {name} twice"));
        }
    }
    let needed = |place: usize| {
        values[place].ok_or_else(|| format!("the softwire has no {}", LEAVES[place]))
    };
    let ports = format!(
        "psid={}/{}/{}",
        needed(2)?,
        needed(3)?,
        values[5].unwrap_or("0")
    );
    Row::parse(&[needed(0)?, needed(1)?, &ports, "", needed(4)?]).map_err(|error| error.to_string())
}

impl<'a> Parser<'a> {
    /// The leaves up to the end of the present block, with those of the blocks in it.
    fn leaves(&mut self) -> Result<Vec<(&'a str, &'a str)>, String> {
        let (mut leaves, mut depth) = (Vec::new(), 1usize);
        while depth > 0 {
            match self.statement()? {
                Some(Statement::Leaf(name, value)) => leaves.push((name, value)),
                Some(Statement::Block(_)) => depth += 1,
                None => depth -= 1,
            }
        }
        Ok(leaves)
    }

    /// Reads the start of the next statement. `None` at the end of a block.
    fn statement(&mut self) -> Result<Option<Statement<'a>>, String> {
        let name = match self.token()? {
            Token::Word(name) => name,
            Token::Close => return Ok(None),
            _ => return Err("a statement must start with a name".into()),
        };
        match self.token()? {
            Token::Open => Ok(Some(Statement::Block(name))),
            Token::End => Ok(Some(Statement::Leaf(name, ""))),
            Token::Word(value) if self.token()? == Token::End => {
                Ok(Some(Statement::Leaf(name, value)))
            }
            _ => Err(format!(
                "the statement {} lacks its semicolon",
                quoted(name)
            )),
        }
    }

    fn token(&mut self) -> Result<Token<'a>, String> {
        if self.is_at_end() {
            return Err("the file ends before its last }, so it may be cut off".into());
        }
        let (token, len) = match self.rest.as_bytes()[0] {
            b'{' => (Token::Open, 1),
            b'}' => (Token::Close, 1),
            b';' => (Token::End, 1),
            quote @ (b'"' | b'\'') => {
                let mut is_escaped = false;
                let len = self.rest.bytes().skip(1).position(|byte| {
                    let is_end = byte == quote && !is_escaped;
                    is_escaped = byte == b'\\' && quote == b'"' && !is_escaped;
                    is_end
                });
                let len = len.ok_or("a quote is not closed")?;
                (Token::Word(&self.rest[1..=len]), len + 2)
            }
            _ => {
                let len = self
                    .rest
                    .find(|c: char| c.is_whitespace() || "{};".contains(c));
                let len = len.unwrap_or(self.rest.len());
                (Token::Word(&self.rest[..len]), len)
            }
        };
        self.skip(len);
        Ok(token)
    }

    /// Skips space and comments, and returns whether the text has ended.
    fn is_at_end(&mut self) -> bool {
        loop {
            self.skip(self.rest.len() - self.rest.trim_start().len());
            let end = match self.rest.as_bytes() {
                [b'/', b'/', ..] => self.rest.find(['\n', '\r']),
                [b'/', b'*', ..] => self.rest.find("*/").map(|at| at + 2),
                rest => return rest.is_empty(),
            };
            self.skip(end.unwrap_or(self.rest.len()));
        }
    }

    fn skip(&mut self, len: usize) {
        let (skipped, rest) = self.rest.split_at(len);
        self.line += skipped.bytes().filter(|&byte| byte == b'\n').count();
        self.rest = rest;
    }
}
