// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The server of PCP and NAT-PMP. The module keeps the mappings, so the server has no state.

mod answers;

use std::net::{SocketAddrV4, SocketAddrV6, UdpSocket};
use std::os::fd::{AsFd, BorrowedFd};

use sdaftr_engine::address::AFTR_IPV4;
use sdaftr_engine::packet::ipv6::Tunnel;
use sdaftr_engine::packet::transport::PCP_PORT;
use sdaftr_protocols::tunnel::encapsulate;
use sdaftr_protocols::udp4;
use socket2::{Domain, Socket, Type};

use crate::config::PcpConfig;
use crate::daemon::report::Reporter;
use crate::daemon::sender_limits::SenderLimits;
use crate::daemon::transport;
use crate::daemon::worker::Kernel;
use crate::model::OptionValue;
use answers::Exchange;
use sdaftr_common::error::{Error, Result};

const SERVICE: &str = "pcp";

pub(super) struct PcpServer {
    config: PcpConfig,
    /// The sockets for requests over IPv6.
    sockets: Vec<UdpSocket>,
    sender_limits: SenderLimits,
    /// The socket for answers through a tunnel. Routing by IPv4 address could not tell the
    /// subscribers apart.
    raw: Socket,
}

impl PcpServer {
    pub(super) fn open(config: PcpConfig, reporter: &Reporter) -> Result<Self> {
        reporter.declare(SERVICE, &["success", "error", "ignored", "rate-limited"]);
        let raw = Socket::new(
            Domain::IPV6,
            Type::RAW.nonblocking(),
            Some(nix::libc::IPPROTO_RAW.into()),
        );
        // An answer is routed by its AFTR address, which need not be assigned.
        let raw = raw.and_then(|raw| raw.set_freebind_v6(true).map(|()| raw));
        let raw = raw.map_err(Error::io("PCP needs a raw socket, and so CAP_NET_RAW"))?;
        let sockets = config
            .listen
            .iter()
            .map(|&address| transport::listen(address, PCP_PORT, "PCP"));
        Ok(Self {
            sockets: sockets.collect::<Result<_>>()?,
            sender_limits: SenderLimits::new(),
            raw,
            config,
        })
    }

    pub(super) fn sockets(&self) -> impl Iterator<Item = &UdpSocket> {
        self.sockets.iter()
    }

    pub(super) fn raw_socket(&self) -> BorrowedFd<'_> {
        self.raw.as_fd()
    }

    /// Answers the requests that wait on IPv6.
    pub(super) fn step(&self, kernel: &mut Kernel, reporter: &Reporter) -> Result<()> {
        let Some(OptionValue::Number(rate)) = kernel.device.options.get("request-rate") else {
            return Ok(());
        };
        for socket in &self.sockets {
            for request in transport::waiting(socket) {
                let b4 = request.sender;
                if !kernel.transport.admits(&request)? {
                    reporter.count((SERVICE, "ignored"));
                    continue;
                } else if !self.sender_limits.allow((*b4.ip()).into(), rate) {
                    reporter.count((SERVICE, "rate-limited"));
                    continue;
                }
                let mut exchange = Exchange {
                    kernel,
                    config: &self.config,
                    b4: *b4.ip(),
                    denied_for: None,
                    host: None,
                };
                if let Some(response) = count(exchange.answer(&request.bytes)?, reporter) {
                    kernel
                        .transport
                        .send(socket, (request.local, b4), &response)?;
                }
            }
        }
        Ok(())
    }

    /// Answers a request that the module has taken from a tunnel.
    pub(super) fn answer(
        &self,
        kernel: &mut Kernel,
        (tunnel, host, request): (Tunnel, SocketAddrV4, &[u8]),
        reporter: &Reporter,
    ) -> Result<()> {
        let mut exchange = Exchange {
            kernel,
            config: &self.config,
            b4: tunnel.b4,
            denied_for: None,
            host: Some(*host.ip()),
        };
        let packet = count(exchange.answer(request)?, reporter)
            .and_then(|response| {
                udp4::write(SocketAddrV4::new(AFTR_IPV4, PCP_PORT), host, &response)
            })
            .and_then(|packet| encapsulate(tunnel, &packet));
        let ends = (tunnel.aftr, SocketAddrV6::new(tunnel.b4, 0, 0, 0));
        packet.map_or(Ok(()), |packet| {
            kernel.transport.send(&self.raw, ends, &packet)
        })
    }
}

/// Counts a response by its result. PCP and NAT-PMP both have the result's low byte at the same
/// offset.
fn count(response: Option<Vec<u8>>, reporter: &Reporter) -> Option<Vec<u8>> {
    let event = match response.as_deref() {
        Some([_, _, _, 0, ..]) => "success",
        Some(_) => "error",
        None => "ignored",
    };
    reporter.count((SERVICE, event));
    response
}
