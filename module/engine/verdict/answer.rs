// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Which error a refused packet gets.

use crate::engine::counters::Reason;
use crate::engine::nat::{Context, Holder};
use crate::engine::packet::tcp::{ACK, FIN, RST, SYN};
use crate::engine::packet::transport::Payload;
use crate::engine::packet::{icmp, Packet};
use crate::engine::settings::Settings;
use crate::engine::table::{Reader, RowRef};

/// An error for a subscriber.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    /// An ICMP error inside the tunnel.
    Icmp(icmp::Error),
    /// "Port restricted" with this ICMP type. The ports in it are costly to find, so that is left
    /// until the answer has passed the rate limit.
    Ports(u8),
    /// ICMPv6 "source address failed policy", as lw4o6 has it (RFC 7596, section 6.2).
    Policy,
    /// A TCP reset. A host takes an ICMP error in an established connection for a passing one.
    Reset,
}

impl Answer {
    /// The answer to a probe.
    pub fn to_probe(settings: &Settings) -> Self {
        settings.icmp_type.map_or(Self::Policy, Self::Ports)
    }

    /// The answer to a refused packet, if it gets one.
    pub fn to_refused(
        packet: &Packet,
        reason: Reason,
        holder: Holder<'_>,
        cx: &Context<'_>,
    ) -> Option<Self> {
        let settings = cx.settings;
        let answer = match reason {
            // The draft defines its message for TCP and UDP alone (section 5.1).
            Reason::PortRestricted if packet.is_tcp_or_udp() || settings.icmp_type.is_none() => {
                Self::to_probe(settings)
            }
            Reason::PortRestricted
            | Reason::NoPort
            | Reason::WrongSource
            | Reason::HairpinOff
            | Reason::Untranslatable => Self::Icmp(icmp::Error::Prohibited),
            // RFC 6888, REQ-11
            Reason::MappingQuota
            | Reason::MappingRate
            | Reason::DeviceFull
            | Reason::NoFreePort
            | Reason::NoFreeBlock => Self::Icmp(icmp::Error::HostUnreachable),
            Reason::NoMapping if awaits_reset(packet, holder) && !cx.may_lack_flows() => {
                Self::Reset
            }
            Reason::TtlExpired => Self::Icmp(icmp::Error::TimeExceeded),
            Reason::NoService => Self::Icmp(icmp::Error::PortUnreachable),
            _ => return None,
        };
        packet.may_be_answered().then_some(answer)
    }

    /// The ICMP error for a subscriber, if the answer is one.
    pub fn icmp_error(self, table: Reader<'_>, row: Option<RowRef<'_>>) -> Option<icmp::Error> {
        match self {
            Self::Icmp(error) => Some(error),
            Self::Ports(kind) => {
                let ports = table.widest_run(row?.subscriber(), row?.ipv4())?;
                Some(icmp::Error::PortRestricted { kind, ports })
            }
            Self::Policy | Self::Reset => None,
        }
    }
}

/// Whether a segment without a mapping comes from a host that believes its connection to be open.
fn awaits_reset(Packet { ip, payload }: &Packet, holder: Holder<'_>) -> bool {
    // A CPE with a NAT of its own leaks segments of live connections, which a reset would end.
    let may_have_leaked =
        (holder.row()).is_some_and(|row| row.has_public_source() && row.ipv4() != ip.source);
    matches!(payload, Payload::Transport { tcp, .. } if tcp.has(ACK) && !tcp.has(SYN | FIN | RST))
        && !may_have_leaked
}
