// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Accepts connections on one thread, and answers their requests on a few others.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::{Bytes, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::task::{spawn_blocking, AbortHandle};
use tokio::time::{sleep, timeout};

use crate::connections::{Connections, Permit};

const WORKERS: usize = 4;
const BACKLOG: u32 = 1024;

/// The most bytes in a request's head, and in its body.
const MAX_LEN: usize = 16 << 10;

/// The time for a request's head to arrive, and then for its body.
const READ_TIMEOUT: Duration = Duration::from_secs(5);

/// The time for all of a connection, with its answer.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(40);

/// The pause after `accept` has failed, as it does without free descriptors.
const PAUSE: Duration = Duration::from_millis(100);

/// A request's body, or the status that says why it is missing: too long, too slow or broken.
pub type Body = Result<Bytes, StatusCode>;

type Handler = dyn Fn(Request<Body>, IpAddr) -> Response<String> + Send + Sync;

/// A server, which serves until it is dropped. Dropping it waits for the handlers that have begun.
pub struct Server {
    accepting: AbortHandle,
    is_stopping: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Server {
    /// Listens, in any `vrf`, and gives each request to `handler` with its client's address. `is_proxy` picks
    /// the clients that may have any share of the connections.
    pub fn start(
        address: SocketAddr,
        vrf: Option<&str>,
        is_proxy: impl Fn(IpAddr) -> bool + Send + 'static,
        handler: impl Fn(Request<Body>, IpAddr) -> Response<String> + Send + Sync + 'static,
    ) -> io::Result<Self> {
        let mut builder = tokio::runtime::Builder::new_current_thread();
        let runtime = builder.enable_all().max_blocking_threads(WORKERS).build()?;
        let listener = runtime.block_on(listen(address, vrf))?;
        let is_stopping = Arc::new(AtomicBool::new(false));
        let skips = is_stopping.clone();
        // Tokio runs the queued handlers even while it shuts down, and each of them may wait for seconds.
        let handler = move |request, client| match skips.load(Ordering::Relaxed) {
            true => {
                let mut response = Response::default();
                *response.status_mut() = StatusCode::SERVICE_UNAVAILABLE;
                response
            }
            false => handler(request, client),
        };
        let task = runtime.spawn(accept(listener, is_proxy, Arc::new(handler)));
        Ok(Self {
            is_stopping,
            accepting: task.abort_handle(),
            thread: Some(std::thread::spawn(move || drop(runtime.block_on(task)))),
        })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.is_stopping.store(true, Ordering::Relaxed);
        self.accepting.abort();
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

async fn listen(address: SocketAddr, vrf: Option<&str>) -> io::Result<TcpListener> {
    let socket = match address {
        SocketAddr::V4(_) => TcpSocket::new_v4()?,
        SocketAddr::V6(_) => TcpSocket::new_v6()?,
    };
    socket.set_reuseaddr(true)?;
    vrf.iter()
        .try_for_each(|name| socket.bind_device(Some(name.as_bytes())))?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

async fn accept(listener: TcpListener, is_proxy: impl Fn(IpAddr) -> bool, handler: Arc<Handler>) {
    let connections = Connections::default();
    loop {
        let Ok((stream, client)) = listener.accept().await else {
            sleep(PAUSE).await;
            continue;
        };
        let client = client.ip().to_canonical();
        if let Some(permit) = connections.admit(client, is_proxy(client)) {
            tokio::spawn(converse(stream, client, Arc::new(permit), handler.clone()));
        }
    }
}

async fn converse(stream: TcpStream, client: IpAddr, permit: Arc<Permit>, handler: Arc<Handler>) {
    let service = service_fn(|request: Request<Incoming>| {
        // A handler outlasts a client that hangs up, and must count until it ends.
        let (handler, permit) = (handler.clone(), permit.clone());
        async move {
            let (head, body) = request.into_parts();
            let request = Request::from_parts(head, read(body).await);
            spawn_blocking(move || (handler(request, client), permit).0).await
        }
    });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(READ_TIMEOUT)
        .max_buf_size(MAX_LEN)
        .keep_alive(false)
        .half_close(true)
        .serve_connection(TokioIo::new(stream), service);
    // What goes wrong with a connection is its client's business.
    let _ = timeout(CONNECTION_TIMEOUT, connection).await;
}

async fn read(body: Incoming) -> Body {
    match timeout(READ_TIMEOUT, Limited::new(body, MAX_LEN).collect()).await {
        Ok(Ok(whole)) => Ok(whole.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => Err(StatusCode::PAYLOAD_TOO_LARGE),
        Ok(Err(_)) => Err(StatusCode::BAD_REQUEST),
        Err(_) => Err(StatusCode::REQUEST_TIMEOUT),
    }
}
