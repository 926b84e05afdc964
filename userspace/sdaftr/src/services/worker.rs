// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The thread that runs the services of one device.

use std::io::{ErrorKind, Read};
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use nix::poll::PollTimeout;
use sdaftr_engine::netlink::{row, Attr, Command, Group};

use super::dhcp::DhcpServer;
use super::radius::Radius;
use super::report::Reporter;
use crate::config::ServiceConfig;
use crate::error::{Error, Result};
use crate::netlink::listener::{Heard, Listener};
use crate::{sockets, Client, Device};

/// How often the timers of the services are looked at.
const TICK: Duration = Duration::from_millis(100);

/// How often the device is looked up, since it can be changed or made anew.
const DEVICE_CHECK: Duration = Duration::from_secs(1);

/// The notifications that are handled before the sockets have their turn.
const BATCH: usize = 256;

/// The device, and the way to it.
pub(super) struct Kernel {
    pub(super) client: Client,
    pub(super) device: Device,
    listener: Listener,
}

/// Dropping it stops the thread, and closes the sockets.
pub(super) struct Worker {
    pub(super) assignment: (String, ServiceConfig),
    stop: UnixStream,
    thread: Option<JoinHandle<()>>,
}

struct Work {
    name: String,
    dhcp: Option<DhcpServer>,
    radius: Option<Radius>,
    reporter: Reporter,
}

impl Worker {
    /// Opens the sockets. The device need not exist yet.
    pub(super) fn start(assignment: (String, ServiceConfig), reporter: Reporter) -> Result<Self> {
        let (name, config) = assignment.clone();
        let mut work = Work {
            name,
            dhcp: config
                .dhcp
                .map(|config| DhcpServer::open(config, &reporter))
                .transpose()?,
            radius: config
                .radius
                .map(|config| Radius::open(config, &reporter))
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
            thread,
        })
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

impl Work {
    fn run(&mut self, stopped: &UnixStream) {
        while !is_stopped(stopped) {
            match self.attach().and_then(|kernel| self.serve(kernel, stopped)) {
                // The health check reports these.
                Ok(()) | Err(Error::NoSuchDevice(_) | Error::ModuleNotLoaded) => {}
                Err(error) => self.reporter.log_rarely(("services", "failed"), error),
            }
            sockets::wait([stopped.as_fd()].into_iter(), TICK);
        }
    }

    fn attach(&mut self) -> Result<Kernel> {
        let mut client = Client::connect()?;
        let groups = Vec::from_iter(self.radius.as_ref().map(|_| Group::Misses));
        let mut kernel = Kernel {
            listener: Listener::connect(&client.family, &groups)?,
            device: client.device(&self.name)?,
            client,
        };
        self.radius
            .iter_mut()
            .try_for_each(|radius| radius.adopt(&mut kernel))?;
        Ok(kernel)
    }

    /// Returns when the thread is to stop, or the device is another.
    fn serve(&mut self, mut kernel: Kernel, stopped: &UnixStream) -> Result<()> {
        let (ifindex, mut checked) = (kernel.device.ifindex, Instant::now());
        while !is_stopped(stopped) && kernel.device.ifindex == ifindex {
            let sockets = (self.dhcp.iter().flat_map(DhcpServer::sockets))
                .chain(self.radius.iter().flat_map(Radius::sockets))
                .map(AsFd::as_fd);
            sockets::wait(
                sockets.chain([stopped.as_fd(), kernel.listener.as_fd()]),
                TICK,
            );
            self.hear(&mut kernel)?;
            if let Some(radius) = &mut self.radius {
                radius.step(&mut kernel, &mut self.reporter)?;
            }
            if let Some(dhcp) = &self.dhcp {
                dhcp.step(&mut kernel, self.radius.as_mut(), &self.reporter)?;
            }
            if checked.elapsed() >= DEVICE_CHECK {
                (kernel.device, checked) = (kernel.client.device(&self.name)?, Instant::now());
            }
        }
        Ok(())
    }

    fn hear(&mut self, kernel: &mut Kernel) -> Result<()> {
        for _ in 0..BATCH {
            let (command, attrs) = match kernel.listener.hear(PollTimeout::ZERO)? {
                Heard::Message(command, attrs) => (Command::from_number(command), attrs),
                // The senders try again.
                Heard::Overrun => continue,
                Heard::Nothing => break,
            };
            match (command, &mut self.radius) {
                _ if attrs.get(Attr::Ifindex) != Ok(Some(kernel.device.ifindex)) => {}
                (Some(Command::RowMissingNtf), Some(radius)) => {
                    radius.ask(
                        row::read_miss(attrs).map_err(Error::netlink)?,
                        &self.reporter,
                    );
                }
                _ => {}
            }
        }
        Ok(())
    }
}
