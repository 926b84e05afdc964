// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The connection between the two daemons: TLS 1.3 with a pre-shared key, and no certificates.
//!
//! Only the first node calls, and only the second listens. So no node can be made to talk to itself.

use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::time::Duration;

use openssl::error::ErrorStack;
use openssl::ssl::{
    HandshakeError, Ssl, SslContext, SslMethod, SslSessionCacheMode, SslStream, SslVerifyMode,
    SslVersion,
};
use sdaftr_protocols::standby::{body_len, Message, HEADER_LEN};
use sha2::{Digest, Sha256};
use socket2::{Domain, Socket, Type};

use crate::config::StandbyConfig;
use sdaftr_common::error::{Error, Result};

/// A partner that neither sends nor reads for this long is out of touch.
const TIMEOUT: Duration = Duration::from_secs(10);

const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);

/// The name of the key, with the NUL that OpenSSL expects.
const IDENTITY: &[u8] = b"sdaftr standby\0";

/// Messages are gathered up to this many bytes for one write.
const BUFFER_LEN: usize = 1 << 16;

/// This node's end, between connections.
pub(super) struct Endpoint {
    local: SocketAddr,
    peer: SocketAddr,
    /// `None` on the first node.
    listener: Option<TcpListener>,
    context: SslContext,
}

impl Endpoint {
    pub(super) fn open(config: &StandbyConfig) -> Result<Self> {
        let listen = || -> io::Result<TcpListener> {
            let socket = bound_to(config.local)?;
            socket.set_nonblocking(true)?;
            socket.listen(8).map(|()| socket.into())
        };
        let listener = (!config.is_first()).then(listen).transpose();
        Ok(Self {
            local: config.local,
            peer: config.peer,
            listener: listener.map_err(Error::io(format!(
                "standby cannot listen on {}",
                config.local
            )))?,
            context: context(Sha256::digest(&config.key.0).into(), config.is_first())
                .map_err(|error| Error::io("standby cannot set up TLS")(error.into()))?,
        })
    }

    pub(super) fn is_first(&self) -> bool {
        self.listener.is_none()
    }

    /// A new connection with the partner's address, or `None` if the partner has not called.
    pub(super) fn reach(&self) -> Result<Option<TcpStream>> {
        let reach = || {
            let socket = match &self.listener {
                None => {
                    let socket = bound_to(SocketAddr::new(self.local.ip(), 0))?;
                    socket.connect_timeout(&self.peer.into(), CONNECT_TIMEOUT)?;
                    Some(socket.into())
                }
                // Calls that have waited are ones that the partner has given up, so the last counts.
                Some(listener) => (listener.incoming().map_while(io::Result::ok).take(64))
                    .filter(|call| {
                        call.peer_addr()
                            .is_ok_and(|from| from.ip() == self.peer.ip())
                    })
                    .last(),
            };
            socket.map(with_timeouts).transpose()
        };
        reach().map_err(Error::io(format!("cannot reach the partner {}", self.peer)))
    }

    /// Proves the key to the partner, and checks that the partner has it.
    pub(super) fn secure(&self, socket: TcpStream) -> Result<Channel> {
        let ssl = Ssl::new(&self.context).map_err(HandshakeError::from);
        let stream = ssl.and_then(|ssl| match self.is_first() {
            true => ssl.connect(socket),
            false => ssl.accept(socket),
        });
        let stream = stream.map_err(|error| {
            let cause = match error {
                HandshakeError::Failure(failed) if failed.error().ssl_error().is_some() => {
                    "it has not proved the key. Both nodes need the same key-file".into()
                }
                HandshakeError::WouldBlock(_) => "it does not answer".into(),
                error => error.to_string(),
            };
            Error::Invalid(format!(
                "no connection with the partner {}: {cause}",
                self.peer.ip()
            ))
        })?;
        Ok(Channel {
            stream: BufReader::with_capacity(BUFFER_LEN, stream),
            body: Vec::new(),
            unsent: Vec::new(),
        })
    }
}

/// A socket on an address that need not be assigned yet.
fn bound_to(address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_freebind_v4(true)?;
    socket.set_reuse_address(true)?;
    socket.bind(&address.into()).map(|()| socket)
}

fn with_timeouts(socket: TcpStream) -> io::Result<TcpStream> {
    socket.set_nodelay(true)?;
    socket.set_read_timeout(Some(TIMEOUT))?;
    socket.set_write_timeout(Some(TIMEOUT)).map(|()| socket)
}

fn context(key: [u8; 32], is_client: bool) -> std::result::Result<SslContext, ErrorStack> {
    let give_key = move |room: &mut [u8]| {
        let room = room.get_mut(..key.len()).ok_or_else(ErrorStack::get)?;
        room.copy_from_slice(&key);
        Ok(key.len())
    };
    let mut builder = SslContext::builder(SslMethod::tls())?;
    builder.set_min_proto_version(Some(SslVersion::TLS1_3))?;
    // A key from these callbacks goes only with SHA-256.
    builder.set_ciphersuites("TLS_AES_128_GCM_SHA256:TLS_CHACHA20_POLY1305_SHA256")?;
    // No authority is trusted, so a server that offers a certificate in place of the key fails. Our own
    // server has no certificate, and so completes no handshake without the key.
    if is_client {
        builder.set_verify(SslVerifyMode::PEER);
    }
    builder.set_session_cache_mode(SslSessionCacheMode::OFF);
    builder.set_num_tickets(0)?;
    builder.set_read_ahead(true);
    builder.set_psk_server_callback(move |_, _, room| give_key(room));
    builder.set_psk_client_callback(move |_, _, identity, room| {
        let identity = identity
            .get_mut(..IDENTITY.len())
            .ok_or_else(ErrorStack::get)?;
        identity.copy_from_slice(IDENTITY);
        give_key(room)
    });
    Ok(builder.build())
}

/// An open connection.
pub(super) struct Channel {
    stream: BufReader<SslStream<TcpStream>>,
    body: Vec<u8>,
    unsent: Vec<u8>,
}

impl Channel {
    /// Sends a message. A piece or a change may wait for the next message of another kind.
    pub(super) fn send(&mut self, message: Message<'_>) -> Result<()> {
        (message.write(&mut self.unsent)).ok_or_else(|| Error::netlink("a piece is too long"))?;
        if self.unsent.len() >= BUFFER_LEN
            || !matches!(message, Message::Piece(_) | Message::Change(_))
        {
            self.stream
                .get_mut()
                .write_all(&self.unsent)
                .map_err(broken)?;
            self.unsent.clear();
        }
        Ok(())
    }

    pub(super) fn receive(&mut self) -> Result<Message<'_>> {
        let mut header = [0; HEADER_LEN];
        self.stream.read_exact(&mut header).map_err(broken)?;
        self.body.resize(body_len(header), 0);
        self.stream.read_exact(&mut self.body).map_err(broken)?;
        Message::read(header, &self.body)
            .ok_or_else(|| Error::Invalid("its message is too short".into()))
    }
}

fn broken(error: io::Error) -> Error {
    Error::Invalid(match error.kind() {
        ErrorKind::WouldBlock | ErrorKind::TimedOut => {
            format!("it has been silent for {TIMEOUT:?}")
        }
        ErrorKind::UnexpectedEof => "it has closed the connection".into(),
        _ => error.to_string(),
    })
}
