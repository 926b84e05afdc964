// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The agent's folder below `/run`: its lock, its status, and what a later run has to undo.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use nix::fcntl::{fcntl, FcntlArg};
use nix::libc;

use sdaftr_common::error::{Error, Result};

const LOCK: &str = "lock";

/// The folder's path. Each network namespace has its own folder, and can have one agent.
#[derive(Clone)]
pub(crate) struct Records(PathBuf);

impl Records {
    pub(crate) fn find() -> Result<Self> {
        let namespace = sdaftr_common::netns::identity()?;
        Ok(Self(Path::new("/run/sdb4").join(namespace.to_string())))
    }

    /// Takes the lock, which lasts as long as the returned file is open. Only the folder's owner
    /// can open that file.
    pub(crate) fn claim(&self) -> Result<File> {
        let open = || {
            fs::create_dir_all(&self.0)?;
            File::options()
                .append(true)
                .create(true)
                .mode(0o600)
                .open(self.path(LOCK))
        };
        let file = open().map_err(|error| match error.kind() {
            io::ErrorKind::PermissionDenied => Error::NotPermitted,
            _ => Error::io(self.0.display())(error),
        })?;
        let whole = libc::flock {
            l_type: libc::F_WRLCK as _,
            l_whence: 0,
            l_start: 0,
            l_len: 0,
            l_pid: 0,
        };
        match fcntl(&file, FcntlArg::F_OFD_SETLK(&whole)) {
            Ok(_) => Ok(file),
            Err(_) => Err(Error::Invalid(
                "sdb4 is already running in this network namespace".into(),
            )),
        }
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    pub(crate) fn read(&self, name: &str) -> Option<String> {
        fs::read_to_string(self.path(name)).ok()
    }

    pub(crate) fn write(&self, name: &str, text: &str, mode: u32) -> Result<()> {
        replace(&self.path(name), text, mode)
    }

    pub(crate) fn remove(&self, name: &str) {
        let _ = fs::remove_file(self.path(name));
    }

    pub(crate) fn remove_all(&self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}

/// Writes a file so that a reader sees the old text or the new.
pub(crate) fn replace(path: &Path, text: &str, mode: u32) -> Result<()> {
    let draft = path.with_extension("sdb4-new");
    let write = || {
        let mut file = File::options()
            .write(true)
            .create(true)
            .truncate(true)
            .mode(mode)
            .open(&draft)?;
        file.set_permissions(Permissions::from_mode(mode))?;
        io::Write::write_all(&mut file, text.as_bytes())?;
        fs::rename(&draft, path)
    };
    write().map_err(Error::io(path.display()))
}

/// A name for a living process that no later one will have: its id, and when it started.
pub(crate) fn identity(pid: u32) -> Option<String> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let fields: Vec<_> = stat.rsplit_once(") ")?.1.split(' ').collect();
    (fields[0] != "Z").then_some(format!("{pid} {}", fields.get(19)?))
}

/// The id of the process with this identity, if it still lives.
pub(crate) fn living(identity_of_old: &str) -> Option<u32> {
    let pid = identity_of_old.split(' ').next()?.parse().ok()?;
    (identity(pid)? == identity_of_old).then_some(pid)
}
