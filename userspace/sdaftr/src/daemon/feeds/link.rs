// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The socket to a collector.
//!
//! Neither format has acknowledgements. So a message counts as delivered once the socket has stayed
//! healthy for longer than the kernel would take to find that it was not.

use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::time::{Duration, Instant};

use nix::libc::MSG_DONTWAIT;
use socket2::{Domain, Socket, Type};

use crate::config::CollectorConfig;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// The kernel ends a connection whose data has been waiting for this long.
const TCP_TIMEOUT: Duration = Duration::from_secs(10);

/// The time for a refusal by ICMP to come back, and for a collector to read the last of a connection.
const ANSWER_TIME: Duration = Duration::from_secs(2);

/// A burst of datagrams has this much time's worth of the rate.
const BURST: Duration = Duration::from_millis(5);

pub(super) struct Link {
    socket: Socket,
    /// The time that each datagram takes of the rate, and until when that is used up. `None` for TCP.
    pace: Option<(Duration, Instant)>,
}

impl Link {
    pub(super) fn open(config: &CollectorConfig) -> io::Result<Self> {
        let kind = if config.is_tcp {
            Type::STREAM
        } else {
            Type::DGRAM
        };
        let socket = Socket::new(Domain::for_address(config.server), kind, None)?;
        if config.is_tcp {
            socket.set_tcp_user_timeout(Some(TCP_TIMEOUT))?;
        }
        socket.connect_timeout(&config.server.into(), CONNECT_TIMEOUT)?;
        socket.set_write_timeout(Some(TCP_TIMEOUT))?;
        let pace = (!config.is_tcp).then(|| (Duration::from_secs(1) / config.rate, Instant::now()));
        Ok(Self { socket, pace })
    }

    /// How long the link must stay healthy after a message, for that to count as delivered.
    pub(super) fn doubt(&self) -> Duration {
        match self.pace {
            Some(_) => ANSWER_TIME,
            None => TCP_TIMEOUT + ANSWER_TIME,
        }
    }

    /// Sends messages, each as a datagram or all as one write.
    pub(super) fn send(&mut self, messages: &[Vec<u8>]) -> io::Result<()> {
        let Some((cost, used_until)) = &mut self.pace else {
            return self.socket.write_all(&messages.concat());
        };
        for message in messages {
            let now = Instant::now();
            *used_until = now.max(*used_until) + *cost;
            if *used_until > now + BURST {
                std::thread::sleep(*used_until - now);
            }
            self.socket.send(message)?;
        }
        Ok(())
    }

    /// Fails if the collector has refused a datagram, or the connection has ended.
    pub(super) fn check(&self) -> io::Result<()> {
        match self
            .socket
            .recv_with_flags(&mut [std::mem::MaybeUninit::uninit(); 512], MSG_DONTWAIT)
        {
            Ok(0) if self.pace.is_none() => Err(io::Error::other("it has closed the connection")),
            Err(error) if error.kind() != ErrorKind::WouldBlock => Err(error),
            _ => Ok(()),
        }
    }

    /// Ends the link, and succeeds if nothing speaks against the delivery of all that was sent. A collector
    /// closes its side of a connection when it has read to the end.
    pub(super) fn close(mut self) -> io::Result<()> {
        self.check()?;
        if self.pace.is_none() {
            self.socket.shutdown(Shutdown::Write)?;
            self.socket.set_read_timeout(Some(ANSWER_TIME))?;
            (self.socket.read(&mut [0])? == 0)
                .then_some(())
                .ok_or(ErrorKind::InvalidData)?;
        }
        Ok(())
    }
}
