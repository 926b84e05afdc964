// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What can go wrong.

use std::io;

/// The result of this crate's functions.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// An error whose text names the cause and, where there is one, the remedy.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An argument or a file holds something that cannot be used.
    #[error("{0}")]
    Invalid(String),

    /// A file or a stream could not be read or written.
    #[error("{what}: {source}")]
    Io {
        /// The file's name, or what was being done.
        what: String,
        /// The cause.
        source: io::Error,
    },

    /// The namespace has no device of this name.
    #[error(
        "no such device: {0}. `sdaftr link show` lists the devices, \
         and `sdaftr link add {0} local ADDR` makes one"
    )]
    NoSuchDevice(String),

    /// The device is of another kind.
    #[error("{0} is not an sdaftr device. `sdaftr link show` lists those")]
    WrongKind(String),

    /// The kernel does not know the netlink family.
    #[error(
        "the sdaftr module is not loaded. Load it with `modprobe sdaftr` or `insmod sdaftr.ko`"
    )]
    ModuleNotLoaded,

    /// The caller lacks `CAP_NET_ADMIN`.
    #[error(
        "not permitted: this needs CAP_NET_ADMIN in the device's namespace. \
         Run it as root, or with sudo"
    )]
    NotPermitted,

    /// The kernel refused the request.
    #[error("the kernel refused: {message}")]
    Refused {
        /// The error number.
        errno: i32,
        /// The kernel's explanation.
        message: String,
    },

    /// The table changed during every attempt to list it.
    #[error("the table kept changing while it was being read. Try again")]
    Interrupted,

    /// A configuration passed its checks, but the kernel refused a part of it.
    #[error("{0}")]
    NotApplied(String),

    /// The history could not be read or written.
    #[error("history: {0}")]
    History(String),

    /// The conversation with the kernel broke down.
    #[error("netlink: {0}")]
    Netlink(String),
}

impl Error {
    /// The exit status that `ip` would give: 1 for bad input, and 2 for the kernel's refusal.
    pub fn exit_status(&self) -> u8 {
        match self {
            Self::Invalid(_)
            | Self::Io { .. }
            | Self::History(_)
            | Self::NoSuchDevice(_)
            | Self::WrongKind(_) => 1,
            _ => 2,
        }
    }

    /// Whether the kernel refused because it does not have what the request names.
    pub fn is_not_found(&self) -> bool {
        self.is_errno(nix::errno::Errno::ENOENT)
    }

    #[doc(hidden)]
    pub fn io(what: impl ToString) -> impl FnOnce(io::Error) -> Self {
        move |source| Self::Io {
            what: what.to_string(),
            source,
        }
    }

    #[doc(hidden)]
    pub fn netlink(cause: impl ToString) -> Self {
        Self::Netlink(cause.to_string())
    }

    #[doc(hidden)]
    pub fn module_too_old(feature: &str) -> Self {
        Self::Invalid(format!(
            "the loaded module is too old for {feature}. Load the one of this release"
        ))
    }

    #[doc(hidden)]
    pub fn is_errno(&self, wanted: nix::errno::Errno) -> bool {
        matches!(self, Self::Refused { errno, .. } if *errno == wanted as i32)
    }
}

#[cfg(feature = "sqlite")]
impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        Self::History(error.to_string())
    }
}

/// Shows a user's text in a message: escaped, and cut short if it is long.
pub fn quoted(text: &str) -> String {
    const MAX_CHARS: usize = 60;
    let shown: String = text.chars().take(MAX_CHARS).collect();
    let cut = if shown.len() < text.len() { "..." } else { "" };
    format!("{shown:?}{cut}")
}
