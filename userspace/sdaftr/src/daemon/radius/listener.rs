// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A socket for requests that others send, which carries out a repeated request only once.

use log::Level;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use nix::sys::socket::{setsockopt, sockopt};
use sdaftr_protocols::radius::{Authenticator, Packet, Secret};

use super::schedule::Schedule;
use super::SERVICE;
use crate::daemon::report::Reporter;
use sdaftr_common::error::Result;
use sdaftr_common::sockets;

/// A request that repeats within this time gets the same reply.
const REMEMBERED: Duration = Duration::from_secs(600);
const MAX_REMEMBERED: usize = 100_000;

/// Room for some 20,000 requests, as when a BNG has restarted.
const BUFFER_BYTES: usize = 16 << 20;

pub(super) struct Listener {
    socket: UdpSocket,
    replies: Schedule<(SocketAddr, Authenticator), Vec<u8>>,
    queued: Vec<(SocketAddr, Authenticator)>,
}

impl Listener {
    pub(super) fn open(address: SocketAddr) -> Result<Self> {
        let socket = sockets::bind(address, "RADIUS")?;
        // With a smaller buffer, more requests are lost and sent again.
        let _ = setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_BYTES)
            .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &BUFFER_BYTES));
        Ok(Self {
            socket,
            replies: Schedule::new(),
            queued: Vec::new(),
        })
    }

    pub(super) fn socket(&self) -> &UdpSocket {
        &self.socket
    }

    /// Up to `most` waiting requests that `read` accepts, with their senders. The others count as the
    /// event `ignored`.
    pub(super) fn requests<T>(
        &mut self,
        most: usize,
        reporter: &mut Reporter,
        ignored: &'static str,
        read: impl Fn(&[u8], IpAddr) -> Result<T, &'static str>,
    ) -> Vec<(SocketAddr, T)> {
        self.replies.expire(MAX_REMEMBERED);
        let accept = |(bytes, sender): (Vec<u8>, SocketAddr)| {
            let address = sender.ip().to_canonical();
            let request = read(&bytes, address).inspect_err(|cause| {
                let message = format!("ignored a request from {address}: {cause}");
                reporter.log_rarely(Level::Warn, (SERVICE, ignored), message);
            });
            Some((sender, request.ok()?))
        };
        sockets::waiting(&self.socket)
            .take(most)
            .filter_map(accept)
            .collect()
    }

    /// Queues the reply again if the request has had one, and returns whether it has.
    pub(super) fn repeat_reply(&mut self, sender: SocketAddr, request: &Packet) -> bool {
        let key = (sender, request.authenticator);
        let is_known = self.replies.get(&key).is_some();
        self.queue(is_known.then_some(key));
        is_known
    }

    /// Queues a reply, which still has the authenticator of its request.
    pub(super) fn queue_reply(&mut self, sender: SocketAddr, reply: &Packet, secret: &Secret) {
        let key = (sender, reply.authenticator);
        if let Some(bytes) = reply.write(secret) {
            self.replies.set(key, bytes, Instant::now() + REMEMBERED);
            self.queue(Some(key));
        }
    }

    fn queue(&mut self, key: Option<(SocketAddr, Authenticator)>) {
        self.queued
            .extend(key.filter(|_| self.queued.len() < MAX_REMEMBERED));
    }

    pub(super) fn send_replies(&mut self) {
        for key in self.queued.drain(..) {
            // If a reply is lost, the sender repeats its request.
            let _ = self
                .replies
                .get(&key)
                .map(|reply| self.socket.send_to(reply, key.0));
        }
    }
}
