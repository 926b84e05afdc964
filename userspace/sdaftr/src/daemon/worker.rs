// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The thread that runs the services of one device.

use log::Level;
use std::io::{ErrorKind, Read};
use std::net::{Ipv6Addr, Shutdown};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use netlink_sys::protocols::NETLINK_ROUTE;
use nix::libc::{MSG_DONTWAIT, RTNLGRP_LINK};
use nix::poll::PollTimeout;
use sdaftr_engine::netlink::{lease, row, Attr, Command, Group};

use super::dhcp::DhcpServer;
use super::pcp::PcpServer;
use super::radius::Radius;
use super::report::Reporter;
use super::transport::Transport;
use crate::client::listener::{Listener, Received};
use crate::client::Client;
use crate::config::ServiceConfig;
use crate::model::{Device, Options, Row, Selector};
use sdaftr_common::error::{Error, Result};
use sdaftr_common::netlink::socket::join;
use sdaftr_common::sockets;

/// How often the services' timers are checked.
const TICK: Duration = Duration::from_millis(100);

/// The longest wait for a thread to find its device.
const ATTACH_TIMEOUT: Duration = Duration::from_secs(1);

/// The notifications that are handled before the sockets have their turn.
const BATCH: usize = 256;

/// A device, and a connection to the module.
pub(super) struct Kernel {
    pub(super) client: Client,
    pub(super) device: Device,
    pub(super) transport: Transport,
}

impl Kernel {
    /// A B4's rows on its lowest address, and whether it is blocked.
    pub(super) fn rows_of(&mut self, b4: Ipv6Addr) -> Result<(Vec<Row>, bool)> {
        let rows = self.client.rows(&self.device, Some(&Selector::of(b4)))?;
        let lowest = rows.iter().map(|(row, _)| row.ipv4()).min();
        let is_blocked = rows.iter().any(|(_, status)| status.blocked);
        let rows = rows.into_iter().map(|(row, _)| row);
        Ok((
            rows.filter(|row| Some(row.ipv4()) == lowest).collect(),
            is_blocked,
        ))
    }
}

/// The handle of a device's thread. Dropping the handle stops the thread, and closes the sockets.
pub(super) struct Worker {
    pub(super) assignment: (String, ServiceConfig),
    stop: UnixStream,
    /// Whether the thread has read its device since the last `look_again`.
    is_current: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

struct Work {
    name: String,
    dhcp: Option<DhcpServer>,
    pcp: Option<PcpServer>,
    radius: Option<Radius>,
    reporter: Reporter,
    is_current: Arc<AtomicBool>,
}

impl Worker {
    /// Opens the sockets. The device need not exist yet.
    pub(super) fn start(assignment: (String, ServiceConfig), reporter: Reporter) -> Result<Self> {
        let (name, config) = assignment.clone();
        let is_current = Arc::<AtomicBool>::default();
        let mut work = Work {
            is_current: is_current.clone(),
            name,
            dhcp: config
                .dhcp
                .map(|config| DhcpServer::open(config, &reporter))
                .transpose()?,
            pcp: config
                .pcp
                .map(|config| PcpServer::open(config, &reporter))
                .transpose()?,
            radius: config
                .radius
                .map(|config| Radius::open(config, &assignment.0, &reporter))
                .transpose()?,
            reporter,
        };
        let (stop, stopped) = UnixStream::pair().map_err(Error::io("socketpair"))?;
        stopped
            .set_nonblocking(true)
            .map_err(Error::io("socketpair"))?;
        let thread = Some(std::thread::spawn(move || work.run(&stopped)));
        Ok(Self {
            assignment,
            stop,
            is_current,
            thread,
        })
    }

    /// Tells the thread that its device may have changed.
    pub(super) fn look_again(&self) {
        self.is_current.store(false, SeqCst);
    }

    /// Waits a little for the thread to find its device, so that "ready" holds for the services too.
    pub(super) fn wait_until_current(&self) {
        let start = Instant::now();
        while !self.is_current.load(SeqCst) && start.elapsed() < ATTACH_TIMEOUT {
            std::thread::sleep(TICK / 20);
        }
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        let _ = self.stop.shutdown(Shutdown::Both);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

fn is_stopped(mut stopped: &UnixStream) -> bool {
    !stopped
        .read(&mut [0])
        .is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
}

/// Discards a socket's messages, and returns whether any had come, or been lost.
fn drain(socket: &netlink_sys::Socket) -> bool {
    let has_message = |_: &usize| {
        let received = socket.recv(&mut Vec::with_capacity(1), MSG_DONTWAIT);
        !received.is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
    };
    (0..BATCH).take_while(has_message).count() > 0
}

impl Work {
    fn run(&mut self, stopped: &UnixStream) {
        while !is_stopped(stopped) {
            match self
                .attach()
                .and_then(|attached| self.serve(attached, stopped))
            {
                // The health check reports a missing device or module, so the log does not.
                Ok(()) | Err(Error::NoSuchDevice(_) | Error::ModuleNotLoaded) => {}
                Err(error) => self
                    .reporter
                    .log_rarely(Level::Error, ("services", "failed"), error),
            }
            sockets::wait([stopped.as_fd()].into_iter(), TICK);
        }
    }

    /// Also returns a socket that hears of every change of a link.
    fn attach(&mut self) -> Result<(Kernel, Listener, netlink_sys::Socket)> {
        let links = join(NETLINK_ROUTE, &[RTNLGRP_LINK]).map_err(Error::netlink)?;
        let mut client = Client::connect()?;
        let groups = [
            self.radius.as_ref().map(|_| Group::Misses),
            self.pcp.as_ref().map(|_| Group::Requests),
        ];
        let groups: Vec<_> = groups.into_iter().flatten().collect();
        let listener = Listener::connect(&client.family, &groups)?;
        let mut kernel = Kernel {
            device: client.device(&self.name)?,
            client,
            transport: Transport::new()?,
        };
        self.follow_underlay(&mut kernel)?;
        self.radius
            .iter_mut()
            .try_for_each(|radius| radius.adopt(&mut kernel, &mut self.reporter))?;
        Ok((kernel, listener, links))
    }

    /// Serves requests until the thread is to stop, or the device has been made anew.
    fn serve(
        &mut self,
        (mut kernel, mut listener, links): (Kernel, Listener, netlink_sys::Socket),
        stopped: &UnixStream,
    ) -> Result<()> {
        let ifindex = kernel.device.ifindex;
        while !is_stopped(stopped) {
            let sockets = (self.dhcp.iter().flat_map(DhcpServer::sockets))
                .chain(self.pcp.iter().flat_map(PcpServer::sockets))
                .chain(self.radius.iter().flat_map(Radius::sockets))
                .map(AsFd::as_fd);
            sockets::wait(
                sockets.chain([stopped.as_fd(), listener.as_fd(), links.as_fd()]),
                TICK,
            );
            // The options are read before every batch of requests, since no notice tells of a change.
            let (is_asked, has_news) = (!self.is_current.load(SeqCst), drain(&links));
            let options = kernel.client.options(&kernel.device);
            let is_same = |options: &Options| options.underlay() == kernel.transport.name();
            if let Some(options) = options
                .ok()
                .filter(is_same)
                .filter(|_| !is_asked && !has_news)
            {
                kernel.device.options = options;
            } else {
                kernel.device = kernel.client.device(&self.name)?;
                if kernel.device.ifindex != ifindex {
                    break;
                }
                self.follow_underlay(&mut kernel)?;
                self.is_current.fetch_or(is_asked, SeqCst);
            }
            self.receive(&mut kernel, &mut listener)?;
            if let Some(radius) = &mut self.radius {
                radius.step(&mut kernel, &mut self.reporter)?;
            }
            if let Some(dhcp) = &self.dhcp {
                dhcp.step(&mut kernel, self.radius.as_mut(), &mut self.reporter)?;
            }
            if let Some(pcp) = &self.pcp {
                pcp.step(&mut kernel, &self.reporter)?;
            }
        }
        Ok(())
    }

    /// The sockets of RADIUS face the operator's servers, and so are not bound.
    fn follow_underlay(&self, kernel: &mut Kernel) -> Result<()> {
        let sockets = (self.dhcp.iter().flat_map(DhcpServer::sockets))
            .chain(self.pcp.iter().flat_map(PcpServer::sockets))
            .map(AsFd::as_fd)
            .chain(self.pcp.iter().map(PcpServer::raw_socket));
        kernel.transport.follow(&kernel.device.options, sockets)
    }

    fn receive(&mut self, kernel: &mut Kernel, listener: &mut Listener) -> Result<()> {
        for _ in 0..BATCH {
            let (command, attrs) = match listener.receive(PollTimeout::ZERO)? {
                Received::Message(command, attrs) => (Command::from_number(command), attrs),
                // The senders of lost requests try again.
                Received::Overrun => continue,
                Received::Nothing => break,
            };
            match (command, &mut self.radius, &self.pcp) {
                _ if attrs.get(Attr::Ifindex) != Ok(Some(kernel.device.ifindex)) => {}
                (Some(Command::RowMissingNtf), Some(radius), _) => {
                    radius.ask(
                        row::read_miss(attrs).map_err(Error::netlink)?.into(),
                        &self.reporter,
                    );
                }
                (Some(Command::RequestNtf), _, Some(pcp)) => {
                    let datagram = attrs.require(Attr::Datagram).and_then(lease::read_datagram);
                    pcp.answer(kernel, datagram.map_err(Error::netlink)?, &self.reporter)?;
                }
                _ => {}
            }
        }
        Ok(())
    }
}
