// SPDX-License-Identifier: GPL-2.0 OR MIT

//! HTTP/1.1 for programs whose work blocks: a [`Server`] with limits on size, time and connections, and a
//! client's [`send`]. Each connection carries one request.
//!
//! This crate is internal to sdaftr, and carries no promise of stability.

mod client;
mod connections;
mod server;

pub use client::send;
pub use hyper::body::Bytes;
pub use hyper::{header, Method, Request, Response, StatusCode};
pub use server::{Body, Server};
