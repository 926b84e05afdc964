// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Sends one request.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use http_body_util::{BodyExt, Limited};
use hyper::body::Bytes;
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

const TIMEOUT: Duration = Duration::from_secs(20);

/// The most bytes in an answer.
const MAX_LEN: usize = 32 << 20;

/// Sends a request to a server, and waits for the whole answer.
pub fn send(server: SocketAddr, request: Request<String>) -> io::Result<Response<Bytes>> {
    let exchange = async {
        let stream = TokioIo::new(TcpStream::connect(server).await?);
        let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await?;
        tokio::spawn(connection);
        let (head, body) = sender.send_request(request).await?.into_parts();
        let body = Limited::new(body, MAX_LEN).collect().await?.to_bytes();
        Ok::<_, Box<dyn std::error::Error + Send + Sync>>(Response::from_parts(head, body))
    };
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let answer = runtime.block_on(async { tokio::time::timeout(TIMEOUT, exchange).await })?;
    answer.map_err(io::Error::other)
}
