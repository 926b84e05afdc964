// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Active FTP inside a port set.
//!
//! The kernel's helper picks the data connection's port without regard to the set. So a rule brings the
//! control connection here. The proxy names a port of the set in each `PORT` and `EPRT`, and lets the
//! kernel forward the server's data connection from there.

use std::cell::Cell;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddrV4, TcpListener, TcpStream};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use sdaftr_engine::packet::Protocol;
use sdaftr_engine::ports::{PortSet, FIRST_USER_PORT};
use socket2::{Domain, SockRef, Socket, Type};

use crate::job::{Control, Events, Job};
use crate::plan::Plan;
use crate::system::rules::{self, FTP_DATA_SECONDS, FTP_MARK, FTP_PORT};
use sdaftr_common::sockets;

const MAX_SESSIONS: usize = 64;

/// A longer line is no `PORT` or `EPRT`, and is passed on in pieces.
const MAX_COMMAND_LEN: u64 = 128;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);

/// How often the job looks whether it is to stop.
const TICK: Duration = Duration::from_secs(5);

/// The ports that are tried for one data connection.
const TRIES: usize = 64;

#[derive(Clone, PartialEq)]
struct Task {
    address: Ipv4Addr,
    ports: PortSet,
    /// The ports of the configuration's forwards.
    taken: Vec<u16>,
}

#[derive(Default)]
pub(crate) struct FtpProxy {
    listener: Option<Arc<TcpListener>>,
    job: Option<Job<Task, ()>>,
}

impl FtpProxy {
    /// Runs the proxy if it `is_wanted` and the plan restricts TCP's ports. Returns the proxy's port.
    pub(crate) fn serve(&mut self, plan: &Plan, is_wanted: bool, events: &Events) -> Option<u16> {
        let task = plan.nat.filter(|_| is_wanted).and_then(|nat| {
            Some(Task {
                address: nat.address,
                ports: nat.ports_of(Protocol::Tcp)?,
                taken: plan
                    .forwards()
                    .map(|(_, outside, _)| outside.port())
                    .collect(),
            })
        });
        let listener = task
            .as_ref()
            .and_then(|_| self.listener.take().or_else(listen));
        self.listener.clone_from(&listener);
        let task = task.filter(|_| listener.is_some());
        Job::keep(&mut self.job, task, events, |task, control| {
            accept(&*listener?, task, control)
        });
        Some(self.listener.as_ref()?.local_addr().ok()?.port())
    }
}

fn listen() -> Option<Arc<TcpListener>> {
    let listener = TcpListener::bind((Ipv4Addr::UNSPECIFIED, 0));
    let listener = listener.and_then(|listener| listener.set_nonblocking(true).map(|()| listener));
    listener
        .inspect_err(|error| log::warn!("active FTP cannot be served: {error}"))
        .ok()
        .map(Arc::new)
}

fn accept(listener: &TcpListener, task: Task, control: &Control<()>) -> Option<()> {
    let task = Arc::new(task);
    loop {
        sockets::wait([listener.as_fd()].into_iter(), TICK);
        control.go_on()?;
        // Each session holds the task, so the task's count is that of the sessions.
        let accepted = listener
            .accept()
            .ok()
            .filter(|_| Arc::strong_count(&task) <= MAX_SESSIONS);
        if let Some(((client, _), task)) = accepted.zip(Some(task.clone())) {
            let _ = thread::Builder::new().spawn(move || {
                if let Err(error) = relay(&client, &task) {
                    log::debug!("FTP: {error}");
                }
            });
        }
    }
}

fn relay(client: &TcpStream, task: &Task) -> io::Result<()> {
    let [asked, host] = [
        SockRef::from(client).original_dst_v4()?,
        client.peer_addr()?.into(),
    ]
    .map(|end| end.as_socket_ipv4());
    // A connection that no rule has redirected was made to the proxy's own port.
    let ends = asked.filter(|asked| asked.port() == FTP_PORT).zip(host);
    let (asked, host) = ends.ok_or(io::ErrorKind::PermissionDenied)?;
    let server = Socket::new(Domain::IPV4, Type::STREAM, None)?;
    server.set_mark(FTP_MARK)?;
    server.connect_timeout(&asked.into(), CONNECT_TIMEOUT)?;
    let server = &TcpStream::from(server);
    for socket in [client, server].map(SockRef::from) {
        // Clients send a byte of ABOR as urgent data.
        socket.set_out_of_band_inline(true)?;
        socket.set_keepalive(true)?;
        socket.set_tcp_nodelay(true)?;
    }
    thread::scope(|scope| {
        thread::Builder::new().spawn_scoped(scope, || {
            let _ = io::copy(&mut { server }, &mut { client });
            client.shutdown(Shutdown::Both)
        })?;
        let latest = Cell::new(None);
        let open = |inside: SocketAddrV4| {
            let is_its_own = inside.ip() == host.ip() && inside.port() >= FIRST_USER_PORT;
            let outside = is_its_own.then(|| task.open(*asked.ip(), inside))??;
            // A new command replaces the last one, whose port a small set cannot spare. Once that has
            // expired, the port may be another session's.
            let earlier = latest.replace(Some((outside.port(), Instant::now())));
            if let Some((port, _)) =
                earlier.filter(|(_, since)| since.elapsed().as_secs() < FTP_DATA_SECONDS / 2)
            {
                let _ = rules::forget_ftp_data(*asked.ip(), port);
            }
            Some(outside)
        };
        let passed = pass_commands(client, server, open);
        server
            .shutdown(if passed.is_ok() {
                Shutdown::Write
            } else {
                Shutdown::Both
            })
            .and(passed)
    })
}

impl Task {
    /// Lets the server connect to a host, and returns the public address and port for that.
    fn open(&self, server: Ipv4Addr, inside: SocketAddrV4) -> Option<SocketAddrV4> {
        let ports = (0..TRIES).map(|_| self.ports.shape().nth(rand::random()));
        let usable = ports.filter(|port| *port >= FIRST_USER_PORT && !self.taken.contains(port));
        let port = usable
            .take(3)
            .find(|&port| rules::expect_ftp_data(server, port, inside).is_ok())?;
        Some(SocketAddrV4::new(self.address, port))
    }
}

/// Copies a client's commands. `open` gives the public end that stands for a host's.
fn pass_commands(
    client: impl Read,
    mut server: impl Write,
    open: impl Fn(SocketAddrV4) -> Option<SocketAddrV4>,
) -> io::Result<()> {
    let (mut client, mut line, mut is_at_start) = (BufReader::new(client), Vec::new(), true);
    loop {
        line.clear();
        if client
            .by_ref()
            .take(MAX_COMMAND_LEN)
            .read_until(b'\n', &mut line)?
            == 0
        {
            return Ok(());
        }
        let is_whole = std::mem::replace(&mut is_at_start, line.ends_with(b"\n")) && is_at_start;
        let command = std::str::from_utf8(&line).ok().filter(|_| is_whole);
        let (verb, argument) = command
            .and_then(|line| line.trim_end().split_once(' '))
            .unwrap_or_default();
        let rewritten = rewrite(&verb.to_ascii_uppercase(), argument, &open);
        server.write_all(rewritten.as_ref().map_or(&line, String::as_bytes))?;
        if verb.eq_ignore_ascii_case("AUTH") {
            // TLS may follow, which has no lines. A client whose AUTH is refused goes on with commands.
            if client
                .fill_buf()?
                .first()
                .is_some_and(|byte| !byte.is_ascii_alphabetic())
            {
                return io::copy(&mut client, &mut server).map(drop);
            }
        }
    }
}

fn rewrite(
    verb: &str,
    argument: &str,
    open: impl Fn(SocketAddrV4) -> Option<SocketAddrV4>,
) -> Option<String> {
    match verb {
        "PORT" => {
            let bytes: Option<Vec<u8>> = argument
                .split(',')
                .map(|byte| byte.trim().parse().ok())
                .collect();
            let [address @ .., high, low] = <[u8; 6]>::try_from(bytes?).ok()?;
            let outside = open(SocketAddrV4::new(
                address.into(),
                u16::from_be_bytes([high, low]),
            ))?;
            let ([a, b, c, d], [high, low]) = (outside.ip().octets(), outside.port().to_be_bytes());
            Some(format!("PORT {a},{b},{c},{d},{high},{low}\r\n"))
        }
        "EPRT" => match argument.split(argument.chars().next()?).collect::<Vec<_>>()[..] {
            ["", "1", address, port, ""] => {
                let outside = open(SocketAddrV4::new(address.parse().ok()?, port.parse().ok()?))?;
                Some(format!("EPRT |1|{}|{}|\r\n", outside.ip(), outside.port()))
            }
            _ => None,
        },
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::PUBLIC;

    fn passed(commands: &[u8]) -> Vec<u8> {
        let open = |inside: SocketAddrV4| {
            (inside.port() == 5000).then_some(SocketAddrV4::new(PUBLIC, 1030))
        };
        let mut out = Vec::new();
        pass_commands(commands, &mut out, open).unwrap();
        out
    }

    #[test]
    fn both_commands_name_the_public_port() {
        assert_eq!(
            passed(b"AUTH TLS\r\nUSER a\r\nport 10,0,0,2,19,136\r\nEPRT !1!10.0.0.2!5000!\n"),
            b"AUTH TLS\r\nUSER a\r\nPORT 192,0,2,1,4,6\r\nEPRT |1|192.0.2.1|1030|\r\n"
        );
    }

    #[test]
    fn all_else_passes_unchanged() {
        let inside_a_long_line = [&[b'x'; 128][..], b"PORT 10,0,0,2,19,136\r\n"].concat();
        for commands in [
            &b"PORT 10,0,0,2,0,22\r\nPORT 10,0,0,2,19\r\nEPRT |2|::1|5000|\r\n\xff\xf4ABOR\r\nPORT"
                [..],
            b"AUTH TLS\r\n\x16\x03\x01\nPORT 10,0,0,2,19,136\r\n",
            &inside_a_long_line,
        ] {
            assert_eq!(passed(commands), commands);
        }
    }
}
