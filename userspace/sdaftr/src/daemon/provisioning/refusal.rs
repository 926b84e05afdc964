// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Every way in which a request is refused, with its status and its name.

use nix::errno::Errno;
use sdaftr_common::error::Error;

/// Defines the kinds from `Variant, status, "name";` lines.
macro_rules! kinds {
    ($($variant:ident, $status:literal, $name:literal;)*) => {
        /// Why a request was refused. `openapi.yaml` describes each, and the names never change.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(in crate::daemon) enum Kind {
            $($variant,)*
        }

        impl Kind {
            pub(in crate::daemon) fn status_and_name(self) -> (u16, &'static str) {
                match self {
                    $(Self::$variant => ($status, $name),)*
                }
            }
        }
    };
}

kinds! {
    Malformed, 400, "malformed";
    Unauthorized, 401, "unauthorized";
    Forbidden, 403, "forbidden";
    NotFound, 404, "not-found";
    NoSubscriber, 404, "no-subscriber";
    NoReservation, 404, "no-reservation";
    WrongMethod, 405, "wrong-method";
    TooSlow, 408, "too-slow";
    Conflict, 409, "conflict";
    Blocked, 409, "blocked";
    Stateless, 409, "stateless";
    NoPorts, 409, "no-ports";
    ForeignPort, 409, "foreign-port";
    PortTaken, 409, "port-taken";
    HostTaken, 409, "host-taken";
    Quota, 409, "quota";
    NotYours, 409, "not-yours";
    TooLarge, 413, "too-large";
    Invalid, 422, "invalid";
    BadHost, 422, "bad-host";
    TooFast, 429, "too-fast";
    TooManyChanges, 429, "too-many-changes";
    Busy, 503, "busy";
    Unavailable, 503, "unavailable";
}

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub(in crate::daemon) struct Refusal {
    pub(in crate::daemon) kind: Kind,
    pub(in crate::daemon) message: String,
}

impl Kind {
    pub(in crate::daemon) fn with(self, message: impl ToString) -> Refusal {
        Refusal {
            kind: self,
            message: message.to_string(),
        }
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        let is_any = |errnos: &[Errno]| errnos.iter().any(|&errno| error.is_errno(errno));
        let kind = match &error {
            Error::Invalid(_) => Kind::Invalid,
            _ if is_any(&[Errno::EINVAL]) => Kind::Invalid,
            _ if is_any(&[Errno::EEXIST, Errno::E2BIG]) => Kind::Conflict,
            _ if is_any(&[Errno::ENOSPC]) => Kind::Quota,
            Error::Interrupted => Kind::Busy,
            _ => Kind::Unavailable,
        };
        match error {
            Error::Refused { message, .. } => kind.with(message),
            error => kind.with(error),
        }
    }
}
