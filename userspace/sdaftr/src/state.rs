// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Saves the NAT's state of a device in a file, and restores it.
//!
//! A file has these parts. Its numbers are big-endian.
//!
//! | Bytes | Content |
//! |---|---|
//! | 12 | `sdaftr-state` |
//! | 4 | The version of the format, which is 1 |
//! | 8 | The time of saving, in milliseconds since 1970 |
//! | 2 and more | For each piece, its length and its records: see `module/engine/nat/transfer` |
//! | 32 | The SHA-256 of all before it |

use std::fs::{self, File};
use std::io::{self, BufWriter, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use sdaftr_engine::nat::transfer::record::{Piece, Tag};
use sdaftr_engine::nat::transfer::{Scope, Sender, MAX_PIECE_LEN};
use sha2::{Digest, Sha256};

use crate::client::transfer::Batch;
use crate::client::Client;
use crate::model::Device;
use sdaftr_common::error::{Error, Result};

pub use crate::model::Restored;

const MAGIC: &[u8; 12] = b"sdaftr-state";
const VERSION: u32 = 1;
const HEADER_LEN: usize = 24;
const HASH_LEN: usize = 32;

/// Writes a device's state to a stream, which errors call `name`. Returns the number of mappings and
/// reservations. Traffic goes on meanwhile.
pub fn write(client: &mut Client, device: &Device, out: impl Write, name: &str) -> Result<u64> {
    let (mut out, mut hash) = (BufWriter::with_capacity(1 << 18, out), Sha256::new());
    let mut put = |bytes: &[u8]| {
        hash.update(bytes);
        out.write_all(bytes).map_err(|error| Error::io(name)(error))
    };
    let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
    put(&[&MAGIC[..], &VERSION.to_be_bytes(), &now.to_be_bytes()].concat())?;
    let mut mappings = 0;
    client.export(device, Scope::Save, false, |bytes| {
        let piece = Piece::parse(bytes).ok_or_else(|| Error::netlink("a piece is damaged"))?;
        mappings += piece.count(Tag::Mapping) as u64;
        put(&(bytes.len() as u16).to_be_bytes())?;
        put(bytes)
    })?;
    let written = out.write_all(&hash.finalize()).and_then(|()| out.flush());
    written.map(|()| mappings).map_err(Error::io(name))
}

/// Writes a device's state to a file that only its owner can read. An earlier file stays until the new
/// one is whole. Returns the number of mappings and reservations.
pub fn save(client: &mut Client, device: &Device, path: &Path) -> Result<u64> {
    let name = path.display().to_string();
    if path.metadata().is_ok_and(|old| !old.is_file()) {
        let pipe = File::options().write(true).open(path);
        return write(client, device, pipe.map_err(Error::io(&name))?, &name);
    }
    let path = path.canonicalize().unwrap_or_else(|_| path.into());
    let mut partial = path.clone().into_os_string();
    partial.push(format!(".{}.part", std::process::id()));
    let partial = PathBuf::from(partial);
    let _ = fs::remove_file(&partial);
    let file = File::options()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(&partial);
    let file = file.map_err(Error::io(&name))?;
    let saved = write(client, device, &file, &name).and_then(|mappings| {
        let moved = file.sync_all().and_then(|()| fs::rename(&partial, &path));
        moved.map(|()| mappings).map_err(Error::io(&name))
    });
    saved.inspect_err(|_| drop(fs::remove_file(&partial)))
}

/// Saved state that has been read and checked as a whole.
pub struct Saved {
    bytes: Vec<u8>,
    saved_at: SystemTime,
    has_rows: bool,
}

impl Saved {
    /// Reads a file, or standard input for `-`.
    pub fn read(path: &Path) -> Result<Self> {
        if path == Path::new("-") {
            return Self::read_from(io::stdin().lock(), "standard input");
        }
        let name = path.display().to_string();
        Self::read_from(File::open(path).map_err(Error::io(&name))?, &name)
    }

    /// Reads a stream, which errors call `name`.
    pub fn read_from(mut input: impl Read, name: &str) -> Result<Self> {
        let fault = |cause: &str| Error::Invalid(format!("{name}: {cause}. Nothing was restored"));
        let mut bytes = Vec::new();
        // The header comes first, so that a large file of another kind is not read whole.
        let start = input
            .by_ref()
            .take(HEADER_LEN as u64)
            .read_to_end(&mut bytes);
        start.map_err(Error::io(name))?;
        let saved_at = read_header(&bytes).map_err(|cause| fault(&cause))?;
        input.read_to_end(&mut bytes).map_err(Error::io(name))?;
        let body_len = bytes.len().saturating_sub(HASH_LEN).max(HEADER_LEN);
        if Sha256::digest(&bytes[..body_len])[..] != bytes[body_len..] {
            return Err(fault("the file is damaged or cut off"));
        }
        bytes.truncate(body_len);
        let mut has_rows = false;
        for bytes in pieces(&bytes) {
            let piece = bytes.and_then(Piece::parse);
            has_rows |= piece
                .ok_or_else(|| fault("the file has a record that cannot be read"))?
                .rows()
                .next()
                .is_some();
        }
        Ok(Self {
            bytes,
            saved_at,
            has_rows,
        })
    }

    /// When the state was saved.
    pub fn saved_at(&self) -> SystemTime {
        self.saved_at
    }

    /// Adds the state to a device's, as far as its table and its pool allow. The timers count the time
    /// since the state was saved, and what the device has made meanwhile stays.
    pub fn restore(&self, client: &mut Client, device: &Device) -> Result<Restored> {
        if self.has_rows {
            client.add_rows_of(
                device,
                pieces(&self.bytes).flatten().filter_map(Piece::parse),
            )?;
        }
        let age = self.saved_at.elapsed().unwrap_or_default();
        let sender = Sender::File(age.as_secs_f64().round() as u32);
        let (mut batch, mut restored) = (Batch::default(), Restored::default());
        for piece in pieces(&self.bytes).flatten() {
            if !batch.has_room_for(piece.len()) {
                client.import(device, &batch, sender, &mut restored)?;
                batch.clear();
            }
            batch.push(piece);
        }
        client.import(device, &batch, sender, &mut restored)?;
        Ok(restored)
    }
}

/// The time of saving.
fn read_header(bytes: &[u8]) -> std::result::Result<SystemTime, String> {
    let header = bytes.strip_prefix(MAGIC).and_then(|rest| {
        let (version, time) = rest.split_first_chunk()?;
        Some((
            u32::from_be_bytes(*version),
            u64::from_be_bytes(*time.first_chunk()?),
        ))
    });
    match header {
        Some((VERSION, millis)) => Ok(UNIX_EPOCH + Duration::from_millis(millis)),
        Some((version, _)) => Err(format!(
            "the file has format version {version}, and this program knows {VERSION}. Use a newer one"
        )),
        None if bytes.is_empty() => Err("the file is empty".into()),
        None if bytes.starts_with(MAGIC) || MAGIC.starts_with(bytes) => Err("the file is cut off".into()),
        None => Err("this is not a file of `sdaftr state save`".into()),
    }
}

/// The pieces of a file without its hash. A `None` ends them if the lengths do not add up.
fn pieces(file: &[u8]) -> impl Iterator<Item = Option<&[u8]>> {
    let mut rest = &file[HEADER_LEN..];
    std::iter::from_fn(move || {
        let unread = Some(std::mem::take(&mut rest)).filter(|unread| !unread.is_empty())?;
        let split = unread.split_first_chunk().and_then(|(len, after)| {
            let len = usize::from(u16::from_be_bytes(*len));
            after.split_at_checked(len).filter(|_| len <= MAX_PIECE_LEN)
        });
        rest = split.unwrap_or_default().1;
        Some(split.map(|(piece, _)| piece))
    })
}
