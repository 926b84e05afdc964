// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Serves `/metrics` and `/health`.

use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use tiny_http::{Header, Method, Request, Response, Server};

use super::metrics;
use super::status::{Shared, Status};

/// An earlier server lets go of its port a moment after it is dropped.
const BIND_PATIENCE: Duration = Duration::from_millis(500);

/// It serves until it is dropped.
pub struct Endpoint {
    address: SocketAddr,
    server: Arc<Server>,
    thread: Option<JoinHandle<()>>,
}

impl Endpoint {
    pub fn open(address: SocketAddr, status: &Shared) -> sdaftr::Result<Self> {
        let start = Instant::now();
        let listener = loop {
            match TcpListener::bind(address) {
                Err(_) if start.elapsed() < BIND_PATIENCE => std::thread::sleep(BIND_PATIENCE / 25),
                bound => break bound,
            }
        };
        let server = listener.and_then(|listener| {
            Server::from_listener(listener, None).map_err(std::io::Error::other)
        });
        let what = format!("cannot listen on {address}");
        let server = Arc::new(server.map_err(|source| sdaftr::Error::Io { what, source })?);
        let (own, status) = (server.clone(), status.clone());
        let thread = std::thread::spawn(move || {
            for request in own.incoming_requests() {
                let status = status.lock().clone();
                // A client that does not read must not hold up the others.
                std::thread::spawn(move || answer(request, &status));
            }
        });
        Ok(Self {
            address,
            server,
            thread: Some(thread),
        })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

impl Drop for Endpoint {
    fn drop(&mut self) {
        self.server.unblock();
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

fn answer(request: Request, status: &Status) {
    let (code, body) = match request.url().split('?').next() {
        _ if !matches!(request.method(), Method::Get | Method::Head) => (405, "use GET\n".into()),
        Some("/metrics") => metrics::render(status)
            .map_or_else(|error| (500, format!("{error}\n")), |text| (200, text)),
        Some("/health") => health(status),
        _ => (404, "there are /metrics and /health\n".into()),
    };
    let mut response = Response::from_string(body).with_status_code(code);
    if let Ok(header) =
        Header::from_bytes("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
    {
        response.add_header(header);
    }
    let _ = request.respond(response);
}

fn health(status: &Status) -> (u16, String) {
    let faults = status.health.iter().flat_map(|(device, warnings)| {
        warnings
            .iter()
            .map(move |warning| format!("{device}: {}: {}\n", warning.kind, warning.message))
    });
    match faults.collect::<String>() {
        _ if status.health.is_empty() => (503, "starting\n".into()),
        faults if faults.is_empty() => (200, "ok\n".into()),
        faults => (503, faults),
    }
}
