// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Serves `/metrics` and `/health`: one request on each connection, bounded in time and size.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use nix::sys::socket::{shutdown, Shutdown};

use super::metrics;
use super::status::{Shared, Status};

const MAX_CLIENTS: usize = 64;
const MAX_REQUEST_BYTES: usize = 16 << 10;
const MAX_HEADERS: usize = 100;

/// The time limit for a whole request, and for each part of the answer.
const TIMEOUT: Duration = Duration::from_secs(5);

/// The pause after `accept` has failed, as it does without free descriptors.
const PAUSE: Duration = Duration::from_millis(100);

/// An HTTP server, which serves until it is dropped.
pub struct Endpoint {
    address: SocketAddr,
    listener: Arc<TcpListener>,
    thread: Option<JoinHandle<()>>,
}

impl Endpoint {
    pub fn open(address: SocketAddr, status: &Shared) -> sdaftr::Result<Self> {
        let what = format!("cannot listen on {address}");
        let listener =
            TcpListener::bind(address).map_err(|source| sdaftr::Error::Io { what, source })?;
        let listener = Arc::new(listener);
        let (own, status) = (listener.clone(), status.clone());
        Ok(Self {
            address,
            listener,
            thread: Some(std::thread::spawn(move || accept(&own, &status))),
        })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

impl Drop for Endpoint {
    fn drop(&mut self) {
        let _ = shutdown(self.listener.as_raw_fd(), Shutdown::Both);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

/// Accepts connections until the listener is shut down.
fn accept(listener: &TcpListener, status: &Shared) {
    let mut clients: Vec<JoinHandle<_>> = Vec::new();
    for stream in listener.incoming() {
        clients.retain(|client| !client.is_finished());
        match stream {
            Ok(stream) if clients.len() < MAX_CLIENTS => {
                let status = status.clone();
                clients
                    .extend(std::thread::Builder::new().spawn(move || converse(stream, &status)));
            }
            Ok(_) => {}
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => return,
            Err(_) => std::thread::sleep(PAUSE),
        }
    }
}

fn converse(mut stream: TcpStream, status: &Shared) -> io::Result<()> {
    let (method, target) = read_request(&mut stream)?.unwrap_or_default();
    let status = status.lock().clone();
    let (code, body) = match target.split('?').next() {
        _ if method.is_empty() => ("400 Bad Request", "this is not HTTP, or too long\n".into()),
        _ if method != "GET" && method != "HEAD" => ("405 Method Not Allowed", "use GET\n".into()),
        Some("/metrics") => match metrics::render(&status) {
            Ok(text) => ("200 OK", text),
            Err(error) => ("500 Internal Server Error", format!("{error}\n")),
        },
        Some("/health") => faults(&status).map_or(("200 OK", "ok\n".into()), |faults| {
            ("503 Service Unavailable", faults)
        }),
        _ => ("404 Not Found", "there are /metrics and /health\n".into()),
    };
    let answer = format!(
        "HTTP/1.1 {code}\r\nAllow: GET, HEAD\r\nConnection: close\r\nContent-Length: {}\r\n\
         Content-Type: text/plain; version=0.0.4; charset=utf-8\r\n\r\n{}",
        body.len(),
        if method == "HEAD" { "" } else { &body }
    );
    stream.set_write_timeout(Some(TIMEOUT))?;
    stream.write_all(answer.as_bytes())
}

/// The method and the target, if there is a proper request.
fn read_request(stream: &mut TcpStream) -> io::Result<Option<(String, String)>> {
    let (start, mut buffer, mut len) = (Instant::now(), vec![0; MAX_REQUEST_BYTES], 0);
    loop {
        // A time-out of zero is an error, which ends the connection.
        stream.set_read_timeout(Some(TIMEOUT.saturating_sub(start.elapsed())))?;
        let more = stream.read(&mut buffer[len..])?;
        len += more;
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(&buffer[..len]) {
            Ok(httparse::Status::Complete(_)) => {
                return Ok(request
                    .method
                    .map(String::from)
                    .zip(request.path.map(String::from)))
            }
            Ok(httparse::Status::Partial) if more != 0 && len < buffer.len() => {}
            _ => return Ok(None),
        }
    }
}

fn faults(status: &Status) -> Option<String> {
    let lines = status.health.iter().flat_map(|(device, warnings)| {
        warnings
            .iter()
            .map(move |warning| format!("{device}: {}: {}\n", warning.kind, warning.message))
    });
    match status.health.is_empty() {
        true => Some("starting\n".into()),
        false => Some(lines.collect::<String>()).filter(|lines| !lines.is_empty()),
    }
}
