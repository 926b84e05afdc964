// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Network namespaces.

use std::fs::File;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::errno::Errno;
use nix::sched::{setns, CloneFlags};

use crate::error::{quoted, Error, Result};

/// Moves this thread into a namespace that `ip netns` knows.
pub fn enter_netns(name: &str) -> Result<()> {
    let unknown = || {
        let name = quoted(name);
        Error::Invalid(format!(
            "no network namespace is named {name}. `ip netns` lists them"
        ))
    };
    if matches!(name, "" | "." | "..") || name.contains('/') {
        return Err(unknown());
    }
    let path = Path::new("/var/run/netns").join(name);
    let file = File::open(&path).map_err(|error| match error.kind() {
        ErrorKind::NotFound => unknown(),
        _ => Error::io(path.display())(error),
    })?;
    setns(file, CloneFlags::CLONE_NEWNET).map_err(|errno| match errno {
        Errno::EPERM => Error::NotPermitted,
        _ => Error::io(path.display())(errno.into()),
    })
}

/// A number that tells the thread's namespace from all others that exist.
pub fn identity() -> Result<u64> {
    const LINK: &str = "/proc/thread-self/ns/net";
    Ok(std::fs::metadata(LINK).map_err(Error::io(LINK))?.ino())
}
