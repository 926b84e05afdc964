// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The syntax of Snabb's configuration, which is that of YANG's statements (RFC 7950, section 6).

use std::io::BufRead;

use super::{Name, Stop, Stream, Walker};
use sdaftr_common::error::quoted;

#[derive(PartialEq, Eq)]
enum Token {
    Word(String),
    Open,
    Close,
    Semicolon,
    EndOfFile,
}

struct Tokens<R> {
    source: R,
    /// Whether a slash has been read that starts no comment, and so starts the next word.
    has_slash: bool,
}

pub(in crate::table) fn read(stream: Stream<'_, '_>, walker: &mut Walker<'_>) -> Result<(), Stop> {
    let mut tokens = Tokens::new(stream);
    loop {
        let (module, token) = ("", tokens.next()?);
        let local = match &token {
            Token::Word(name) if name.starts_with('#') => {
                return Err(Stop::Fault(
                    "Snabb's comments start with //, and not with #".into(),
                ))
            }
            Token::Word(name) => name,
            // `snabb config get` prints the items of a list without their name.
            Token::Open if walker.open.is_empty() => {
                walker.open(Name { module, local: "" })?;
                continue;
            }
            Token::Close => {
                walker.close()?;
                continue;
            }
            Token::EndOfFile => return Ok(()),
            _ => return Err(Stop::Fault("a statement must start with a name".into())),
        };
        walker.open(Name { module, local })?;
        let mut next = tokens.next()?;
        let has_value = matches!(next, Token::Word(_));
        if let Token::Word(value) = &next {
            walker.text(value)?;
            next = tokens.next()?;
        }
        match next {
            Token::Open if !has_value => {}
            Token::Semicolon => walker.close()?,
            Token::EndOfFile => return Err(Stop::cut_off()),
            _ => {
                let name = quoted(local);
                return Err(Stop::Fault(format!(
                    "the statement {name} lacks its semicolon"
                )));
            }
        }
    }
}

/// The names of the first statements, up to and with the first that is a block. Empty if the text
/// does not start like that.
pub(in crate::table) fn opening(start: &str) -> Vec<String> {
    let (mut tokens, mut names) = (Tokens::new(start.as_bytes()), Vec::new());
    while let Ok(Token::Word(name)) = tokens.next() {
        names.push(name);
        match tokens.next() {
            Ok(Token::Open) => return names,
            Ok(Token::Word(_)) if matches!(tokens.next(), Ok(Token::Semicolon)) => {}
            _ => break,
        }
    }
    Vec::new()
}

impl<R: BufRead> Tokens<R> {
    fn new(source: R) -> Self {
        let has_slash = false;
        Self { source, has_slash }
    }

    fn next(&mut self) -> Result<Token, Stop> {
        self.skip_space()?;
        let token = match self.peek() {
            _ if self.has_slash => return self.bare_word().map(word),
            None => return Ok(Token::EndOfFile),
            Some(b'{') => Token::Open,
            Some(b'}') => Token::Close,
            Some(b';') => Token::Semicolon,
            Some(b'"' | b'\'') => return self.joined_strings().map(word),
            Some(_) => return self.bare_word().map(word),
        };
        self.source.consume(1);
        Ok(token)
    }

    /// The next byte. A stream that fails reports that itself, so here it just ends.
    fn peek(&mut self) -> Option<u8> {
        self.source.fill_buf().ok()?.first().copied()
    }

    fn take_if(&mut self, is_wanted: impl Fn(u8) -> bool) -> Option<u8> {
        let byte = self.peek().filter(|&byte| is_wanted(byte))?;
        self.source.consume(1);
        Some(byte)
    }

    fn take(&mut self) -> Result<u8, Stop> {
        self.take_if(|_| true).ok_or_else(Stop::cut_off)
    }

    fn skip_space(&mut self) -> Result<(), Stop> {
        while !self.has_slash {
            match self.take_if(|byte| byte.is_ascii_whitespace() || byte == b'/') {
                Some(b'/') => self.has_slash = !self.skip_comment()?,
                Some(_) => {}
                None => break,
            }
        }
        Ok(())
    }

    /// Skips the rest of a comment whose slash has been read. Returns whether there was one.
    fn skip_comment(&mut self) -> Result<bool, Stop> {
        match self.take_if(|byte| b"/*".contains(&byte)) {
            Some(b'/') => while self.take_if(|byte| !b"\r\n".contains(&byte)).is_some() {},
            Some(_) => while self.take()? != b'*' || self.take_if(|byte| byte == b'/').is_none() {},
            None => return Ok(false),
        }
        Ok(true)
    }

    fn bare_word(&mut self) -> Result<Vec<u8>, Stop> {
        let mut bytes = Vec::from_iter(std::mem::take(&mut self.has_slash).then_some(b'/'));
        let is_in_word = |byte: u8| !byte.is_ascii_whitespace() && !b"{};\"'".contains(&byte);
        while let Some(byte) = self.take_if(is_in_word) {
            if byte == b'/' && self.skip_comment()? {
                break;
            }
            bytes.push(byte);
        }
        Ok(bytes)
    }

    /// Quoted strings with `+` between them. Escapes stay as they are: no value of a row has any.
    fn joined_strings(&mut self) -> Result<Vec<u8>, Stop> {
        let mut bytes = Vec::new();
        while let Some(quote) = self.take_if(|byte| b"\"'".contains(&byte)) {
            while let Some(byte) = Some(self.take()?).filter(|&byte| byte != quote) {
                bytes.push(byte);
                if (quote, byte) == (b'"', b'\\') {
                    bytes.push(self.take()?);
                }
            }
            self.skip_space()?;
            if self.has_slash || self.take_if(|byte| byte == b'+').is_none() {
                return Ok(bytes);
            }
            self.skip_space()?;
        }
        Err(Stop::Fault("a quoted string must follow +".into()))
    }
}

fn word(bytes: Vec<u8>) -> Token {
    Token::Word(String::from_utf8(bytes).unwrap_or_default())
}
