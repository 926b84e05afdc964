// SPDX-License-Identifier: GPL-2.0 OR MIT

//! IPv6 packets for the AFTR: tunnel packets, their fragments, and errors about ours.

use std::net::SocketAddrV4;

use sdaftr_engine::packet::icmpv6::{Problem, TunnelError};
use sdaftr_engine::packet::ipv6::{self, Content, FragmentHeader};
use sdaftr_engine::packet::transport::{Payload, Quote};
use sdaftr_engine::packet::{ecn, View};
use sdaftr_engine::reassembly::{Fragment, Identity, Sender};
use sdaftr_engine::verdict::downstream::{holder_behind, relayed};

use super::answers::write_error;
use super::parsing::parse;
use super::{parse_ipv4, Device};

impl Device {
    /// What leaves for the Internet: the packet inside, or an error that is passed on.
    pub fn intercept(&self, bytes: &[u8]) -> Option<Vec<u8>> {
        let outer = parse(bytes, ipv6::Header::parse)?;
        let written = outer.to_bytes(0);
        assert_eq!((&written[..4], &written[8..]), (&bytes[..4], &bytes[8..40]));
        let find = |view: View<'_>| Content::find(outer.next_header, view.skip(ipv6::HEADER_LEN)?);
        let content = parse(bytes, find)?;
        if ipv6::carries_ipv4_directly(bytes) {
            assert_eq!(content, Content::Ipv4(ipv6::HEADER_LEN));
        }
        let inner = match content {
            Content::Ipv4(offset) => bytes[offset..].to_vec(),
            Content::Fragment(offset, header) => {
                self.gather_ipv6(&outer, &bytes[offset..], header)?
            }
            Content::Icmpv6(offset) => return self.relay(bytes, offset),
            Content::Other => return None,
        };
        let tos = *inner.get(1)?;
        let merged = ecn::decapsulated(outer.traffic_class, tos)?;
        // Congestion is never hidden, nor told to a sender that cannot hear of it.
        assert_eq!(
            merged & 3 == 3,
            tos & 3 == 3 || outer.traffic_class & 3 == 3
        );
        assert_eq!(merged & 3 == 0, tos & 3 == 0);
        self.up_through(outer.tunnel(), inner)
    }

    /// `bytes` start with the fragment header.
    fn gather_ipv6(
        &self,
        outer: &ipv6::Header,
        bytes: &[u8],
        header: FragmentHeader,
    ) -> Option<Vec<u8>> {
        let subscriber = self
            .rig
            .with_context(|cx| Some(cx.identify(outer.source)?.subscriber()))?;
        let fragment = Fragment {
            sender: Sender::Subscriber(subscriber),
            identity: Identity::Ipv6(outer.source.into(), outer.destination, header.id),
            offset: header.offset.into(),
            len: bytes.len() - FragmentHeader::LEN,
            more: header.more,
            tos: outer.traffic_class,
        };
        let (whole, _) = self.fragments.gather(&self.rig, fragment, bytes)?;
        let find = |view: View<'_>| {
            Content::find(
                FragmentHeader::parse(view)?.next_header,
                view.skip(FragmentHeader::LEN)?,
            )
        };
        match parse(&whole, find)? {
            Content::Ipv4(offset) => Some(whole[offset..].to_vec()),
            _ => None,
        }
    }

    fn relay(&self, bytes: &[u8], offset: usize) -> Option<Vec<u8>> {
        let error = parse(bytes, |view| TunnelError::parse(view.skip(offset)?))??;
        assert!(!matches!(error.problem, Problem::TooBig(..ipv6::MIN_MTU)));
        let about = &bytes[error.inner_offset?..];
        let (ip, quote) = parse(about, Quote::parse)?;
        let public = self
            .rig
            .with_context(|cx| Some(holder_behind(cx, &error, &quote)?.1))?;

        // Nobody may have us send errors about the packets of another subscriber.
        let quoted_port = quote.ports.map(|ports| ports.destination);
        let (address, port) = match public {
            // A whole address translates SCTP and its like without touching their ports.
            Some(public) if public.port() == 0 => (*public.ip(), quoted_port.or(Some(0))),
            Some(public) => (*public.ip(), Some(public.port())),
            None => (quote.destination, quoted_port),
        };
        self.assert_owns(error.tunnel.b4, address, port);
        let mut message = write_error(relayed(error.problem, &ip, &quote)?, about, &ip, public)?;
        let packet = parse_ipv4(&mut message)?;
        assert_eq!(packet.ip.destination, quote.source);
        let Payload::Error(sent) = packet.payload else {
            panic!("{packet:?} is no error");
        };
        if let Some(ports) = sent.ports {
            let quoted = SocketAddrV4::new(sent.destination, ports.destination);
            assert_eq!(
                Some(quoted),
                port.map(|port| SocketAddrV4::new(address, port))
            );
        }
        Some(message)
    }
}
