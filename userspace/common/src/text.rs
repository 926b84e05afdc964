// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reads a user's file as text, whatever saved it.

use std::fs::File;
use std::io::{self, Cursor, Read};
use std::path::Path;

use memchr::{memchr2, memrchr2};

use crate::encodings::{from_windows_1252, ByteOrder, Utf16Reader};
use crate::error::{Error, Result};

/// The first bytes of a file, by which its encoding is told.
const SNIFFED_BYTES: u64 = 4096;

/// Lines are decoded in pieces that stay in the CPU's cache.
const PIECE_BYTES: u64 = 1 << 18;

const MAX_LINE_BYTES: usize = 1 << 20;

const BYTE_ORDER_MARK: char = '\u{feff}';

/// A file that is being read.
pub struct Text<'a> {
    decoder: Decoder,
    source: Box<dyn Read + 'a>,
    max_mib: u64,
    bytes_read: u64,
    /// The bytes that have been read, and not yet decoded.
    raw: Vec<u8>,
    /// Whole lines, of which those before `position` have been given out.
    piece: String,
    position: usize,
    line: usize,
}

#[derive(Default)]
struct Decoder {
    name: String,
    was_utf16: bool,
    /// The first line that is UTF-8 beyond ASCII.
    utf8_line: Option<usize>,
    /// The first line that is not UTF-8.
    latin1_line: Option<usize>,
}

impl<'a> Text<'a> {
    /// Opens a file of at most so many MiB, or standard input for `-`.
    pub fn open(path: &Path, max_mib: u64) -> Result<Self> {
        if path == Path::new("-") {
            return Self::new("standard input", io::stdin().lock(), max_mib);
        }
        let name = path.display().to_string();
        let file = File::open(path).map_err(Error::io(&name))?;
        check_size(
            &name,
            file.metadata().map_err(Error::io(&name))?.len(),
            max_mib,
        )?;
        Self::new(&name, file, max_mib)
    }

    pub fn new(name: &str, mut source: impl Read + 'a, max_mib: u64) -> Result<Self> {
        let mut start = Vec::new();
        let sniffed = source.by_ref().take(SNIFFED_BYTES).read_to_end(&mut start);
        sniffed.map_err(Error::io(name))?;
        let utf16 = sniff(&start).map_err(|cause| Error::Invalid(format!("{name}: {cause}")))?;
        let source = Cursor::new(start).chain(source);
        let mut text = Self {
            decoder: Decoder {
                name: name.into(),
                was_utf16: utf16.is_some(),
                ..Decoder::default()
            },
            source: match utf16 {
                Some(order) => Box::new(Utf16Reader::new(source, order)),
                None => Box::new(source),
            },
            max_mib,
            bytes_read: 0,
            raw: Vec::new(),
            piece: String::new(),
            position: 0,
            line: 0,
        };
        text.read_more()?;
        Ok(text)
    }

    /// The file's name, for messages.
    pub fn name(&self) -> &str {
        &self.decoder.name
    }

    /// The first line that had to be taken for Latin-1.
    pub fn latin1_line(&self) -> Option<usize> {
        self.decoder.latin1_line
    }

    /// The start of the file, for a caller that has not taken any line yet.
    pub fn preview(&self) -> String {
        String::from_utf8_lossy(&self.raw).replace(BYTE_ORDER_MARK, "")
    }

    /// The next line without its end, and its number.
    pub fn next_line(&mut self) -> Result<Option<(usize, &str)>> {
        if self.position == self.piece.len() && !self.next_piece()? {
            return Ok(None);
        }
        let (line, len) = first_line(&self.piece.as_bytes()[self.position..]);
        let line = &self.piece[self.position..][..line.len()];
        self.position += len;
        self.line += 1;
        // Files that were joined have a byte order mark at the start of each.
        Ok(Some((self.line, line.trim_start_matches(BYTE_ORDER_MARK))))
    }

    /// The next part of the file, which is empty at the end. The part starts on the line `line`, and
    /// need not end with one. This is for formats whose lines can have any length.
    pub fn next_part(&mut self, line: usize) -> Result<String> {
        let end = loop {
            // No character lies across the end of one in ASCII.
            match self.raw.iter().rposition(u8::is_ascii) {
                Some(last) => break last + 1,
                None if self.raw.len() > MAX_LINE_BYTES || !self.read_more()? => {
                    break self.raw.len()
                }
                None => {}
            }
        };
        let rest = self.raw.split_off(end);
        let part = std::mem::replace(&mut self.raw, rest);
        let mut part = self.decoder.decode(part, line)?;
        if std::mem::replace(&mut self.line, line) == 0 {
            remove_byte_order_marks(&mut part);
        }
        Ok(part)
    }

    /// All of the file, for formats that cannot be read in parts.
    pub fn whole(&mut self) -> Result<String> {
        while self.read_more()? {}
        let mut text = self.decoder.decode(std::mem::take(&mut self.raw), 1)?;
        remove_byte_order_marks(&mut text);
        Ok(text)
    }

    fn read_more(&mut self) -> Result<bool> {
        let read = self
            .source
            .by_ref()
            .take(PIECE_BYTES)
            .read_to_end(&mut self.raw);
        let len = read.map_err(Error::io(self.name()))?;
        self.bytes_read += len as u64;
        check_size(self.name(), self.bytes_read, self.max_mib).map(|()| len != 0)
    }

    fn next_piece(&mut self) -> Result<bool> {
        let end = loop {
            // A carriage return at the end may be half of a line's end.
            let settled = self.raw.strip_suffix(b"\r").unwrap_or(&self.raw);
            if memchr2(b'\n', b'\r', settled).unwrap_or(settled.len()) > MAX_LINE_BYTES {
                return Err(self
                    .decoder
                    .fault(self.line + 1, "a line can have at most 1 MiB"));
            } else if let Some(last) = memrchr2(b'\n', b'\r', settled) {
                break last + 1;
            } else if !self.read_more()? {
                break self.raw.len();
            }
        };
        let mut bytes = std::mem::take(&mut self.piece).into_bytes();
        bytes.clear();
        bytes.extend_from_slice(&self.raw[..end]);
        self.raw.drain(..end);
        self.position = 0;
        self.piece = self.decoder.decode(bytes, self.line + 1)?;
        Ok(end != 0)
    }
}

impl Decoder {
    fn decode(&mut self, bytes: Vec<u8>, first_number: usize) -> Result<String> {
        if bytes.is_ascii() {
            return String::from_utf8(bytes).map_err(|error| Error::Invalid(error.to_string()));
        }
        let (mut text, mut rest) = (String::with_capacity(bytes.len()), bytes.as_slice());
        for number in first_number.. {
            let line;
            (line, rest) = rest.split_at(first_line(rest).1);
            match std::str::from_utf8(line) {
                Ok("") => break,
                Ok(line) if self.was_utf16 && line.contains(char::REPLACEMENT_CHARACTER) => {
                    return Err(self.fault(number, "the UTF-16 text is damaged or cut off"));
                }
                Ok(line) => {
                    self.utf8_line = self.utf8_line.or((!line.is_ascii()).then_some(number));
                    text.push_str(line);
                }
                Err(_) => {
                    self.latin1_line.get_or_insert(number);
                    text.extend(line.iter().copied().map(from_windows_1252));
                }
            }
            if let Some((utf8, latin1)) = self.utf8_line.zip(self.latin1_line) {
                let cause = format!(
                    "this line is not UTF-8, but line {utf8} is. Save the whole file as UTF-8"
                );
                return Err(self.fault(latin1, &cause));
            }
        }
        Ok(text)
    }

    fn fault(&self, line: usize, cause: &str) -> Error {
        Error::Invalid(format!("{}:{line}: {cause}", self.name))
    }
}

fn remove_byte_order_marks(text: &mut String) {
    text.drain(..text.len() - text.trim_start_matches(BYTE_ORDER_MARK).len());
}

/// The first line, and its length with its end.
fn first_line(bytes: &[u8]) -> (&[u8], usize) {
    match memchr2(b'\n', b'\r', bytes) {
        Some(end) if bytes[end..].starts_with(b"\r\n") => (&bytes[..end], end + 2),
        Some(end) => (&bytes[..end], end + 1),
        None => (bytes, bytes.len()),
    }
}

fn check_size(name: &str, bytes: u64, max_mib: u64) -> Result<()> {
    let limit = match max_mib % 1024 {
        _ if bytes <= max_mib << 20 => return Ok(()),
        0 => format!("{} GiB", max_mib / 1024),
        _ => format!("{max_mib} MiB"),
    };
    Err(Error::Invalid(format!(
        "{name}: this kind of file can have at most {limit}"
    )))
}

/// The byte order of a file in UTF-16, `None` for other text, or why the file is no text.
fn sniff(start: &[u8]) -> Result<Option<ByteOrder>, &'static str> {
    let zeros = |first| {
        start
            .iter()
            .skip(first)
            .step_by(2)
            .filter(|&&byte| byte == 0)
            .count()
    };
    let is_mostly_zero =
        |first| zeros(first) > start.len() / 4 && zeros(1 - first) < zeros(first) / 4 + 1;
    match start {
        [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
            Err("this is a workbook or a ZIP archive. Save the sheet as CSV")
        }
        [0x1f, 0x8b, ..] | [0xfd, b'7', b'z', ..] | [0x28, 0xb5, 0x2f, 0xfd, ..] => {
            Err("the file is compressed. Unpack it first")
        }
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            Err("the file is UTF-32. Save it as UTF-8")
        }
        [0xff, 0xfe, ..] => Ok(Some(ByteOrder::Little)),
        [0xfe, 0xff, ..] => Ok(Some(ByteOrder::Big)),
        _ if is_mostly_zero(1) => Ok(Some(ByteOrder::Little)),
        _ if is_mostly_zero(0) => Ok(Some(ByteOrder::Big)),
        _ if start.contains(&0) => Err("the file is not text"),
        _ => Ok(None),
    }
}
