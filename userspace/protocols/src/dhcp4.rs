// SPDX-License-Identifier: GPL-2.0 OR MIT

//! DHCPv4, with the options for a PSID (RFC 7618), for a mask (draft-bajko-pripaddrassign), and for
//! the B4's IPv6 address (RFC 8539).

use std::net::{Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;

use dhcproto::v4::{self, DhcpOption, HType, Opcode, OptionCode, UnknownOption, MAGIC};
use dhcproto::{Decodable, Encodable};
use sdaftr_engine::ports::{Form, PortSet};

use crate::fields::{exactly, read_psid, take, take_slice};

pub use dhcproto::v4::MessageType as Kind;

/// The port of a server, and in draft-ietf-dhc-dhcpv4-over-ipv6 of the client's relay too.
pub const SERVER_PORT: u16 = 67;

/// The port of a client.
pub const CLIENT_PORT: u16 = 68;

/// The option for a PSID.
pub const PSID_OPTION: u8 = 159;

/// The mask's option never got a code. This is the first of those that a site may define.
pub const DEFAULT_MASK_OPTION: u8 = 224;

const HEADER_LEN: usize = 240;
const MAX_HARDWARE_LEN: u8 = 16;

/// Messages are padded to this length, since BOOTP's relays drop shorter ones.
const MIN_LEN: usize = 300;

const PAD: u8 = 0;
const END: u8 = 255;
const RELAY_OPTION: u8 = 82;
const B4_OPTION: u8 = 109;
const MASK_SUB_OPTION: u8 = 1;

/// The options that dhcproto is given, with their valid lengths. dhcproto stops in silence at an
/// option that it cannot read.
const TYPED_OPTIONS: [(u8, RangeInclusive<u8>); 8] = [
    (50, 4..=4),
    (51, 4..=4),
    (53, 1..=1),
    (54, 4..=4),
    (55, 0..=255),
    (58, 4..=4),
    (59, 4..=4),
    (61, 1..=255),
];

/// Whether the mask's option can have this code.
pub fn is_spare(code: u8) -> bool {
    !matches!(code, PAD..=RELAY_OPTION | PSID_OPTION | END)
}

/// The fields of a DHCPv4 message that a B4 and its server use.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    /// The message type.
    pub kind: Kind,
    /// Ties a reply to its request.
    pub transaction: u32,
    /// The `flags` field.
    pub flags: u16,
    /// The type of the client's hardware address, and that address.
    pub hardware: (u8, Vec<u8>),
    /// The address that the client has, or 0.0.0.0.
    pub client_address: Ipv4Addr,
    /// The address that the server gives, or 0.0.0.0.
    pub given_address: Ipv4Addr,
    /// The address that the client asks for.
    pub requested_address: Option<Ipv4Addr>,
    /// The server's identifier.
    pub server: Option<Ipv4Addr>,
    /// The client's identifier.
    pub client_id: Option<Vec<u8>>,
    /// The codes of the options that the client asks for.
    pub wanted: Vec<u8>,
    /// The seconds until renewal, until rebinding, and until the lease ends.
    pub times: [Option<u32>; 3],
    /// The ports. Only a PSID or a mask can be written.
    pub ports: Option<PortSet>,
    /// The B4's end of the tunnel.
    pub b4: Option<Ipv6Addr>,
    /// Whether the message has passed an IPv4 relay.
    pub is_relayed: bool,
}

impl Message {
    /// A message without addresses or options.
    pub fn new(kind: Kind, transaction: u32, hardware: (u8, Vec<u8>)) -> Self {
        Self {
            kind,
            transaction,
            flags: 0,
            hardware,
            client_address: Ipv4Addr::UNSPECIFIED,
            given_address: Ipv4Addr::UNSPECIFIED,
            requested_address: None,
            server: None,
            client_id: None,
            wanted: Vec::new(),
            times: [None; 3],
            ports: None,
            b4: None,
            is_relayed: false,
        }
    }

    /// Reads a message, unless it is cut off or has an option of ours that is not valid.
    pub fn read(mut bytes: &[u8], mask_option: u8) -> Option<Self> {
        let header: [u8; HEADER_LEN] = take(&mut bytes)?;
        if !header.ends_with(&MAGIC) || header[2] > MAX_HARDWARE_LEN {
            return None;
        }
        let options = split_options(bytes)?;
        let raw = |wanted| {
            options
                .iter()
                .find(|(code, _)| *code == wanted)
                .map(|option| option.1)
        };
        let mut typed = header.to_vec();
        for (code, lengths) in TYPED_OPTIONS {
            if let Some(value) = joined(&options, code) {
                let len = u8::try_from(value.len()).ok();
                typed.extend([code, len.filter(|len| lengths.contains(len))?]);
                typed.extend(value);
            }
        }
        typed.push(END);
        let decoded = v4::Message::from_bytes(&typed).ok()?;

        let hardware = (decoded.htype().into(), decoded.chaddr().to_vec());
        let mut message = Self {
            flags: decoded.flags().into(),
            client_address: decoded.ciaddr(),
            given_address: decoded.yiaddr(),
            b4: raw(B4_OPTION).and_then(exactly::<_, 16>),
            is_relayed: raw(RELAY_OPTION).is_some() || !decoded.giaddr().is_unspecified(),
            ..Self::new(decoded.opts().msg_type()?, decoded.xid(), hardware)
        };
        decoded
            .opts()
            .iter()
            .for_each(|(_, option)| message.take_in(option));
        if let Some(value) = raw(PSID_OPTION) {
            message.ports = Some(read_psid(value)?);
        } else if let Some((address, ports)) = raw(mask_option).and_then(read_mask) {
            (message.given_address, message.ports) = (address, Some(ports));
        }
        (decoded.opcode() == message.opcode()).then_some(message)
    }

    fn take_in(&mut self, option: &DhcpOption) {
        match option {
            DhcpOption::RequestedIpAddress(address) => self.requested_address = Some(*address),
            DhcpOption::ServerIdentifier(address) => self.server = Some(*address),
            DhcpOption::ClientIdentifier(id) => self.client_id = Some(id.clone()),
            DhcpOption::ParameterRequestList(codes) => {
                self.wanted = codes.iter().copied().map(u8::from).collect()
            }
            DhcpOption::Renewal(seconds) => self.times[0] = Some(*seconds),
            DhcpOption::Rebinding(seconds) => self.times[1] = Some(*seconds),
            DhcpOption::AddressLeaseTime(seconds) => self.times[2] = Some(*seconds),
            _ => {}
        }
    }

    /// Whether servers send this type.
    pub fn is_reply(&self) -> bool {
        matches!(self.kind, Kind::Offer | Kind::Ack | Kind::Nak)
    }

    fn opcode(&self) -> Opcode {
        match self.is_reply() {
            true => Opcode::BootReply,
            false => Opcode::BootRequest,
        }
    }

    /// The message's bytes.
    pub fn write(&self, mask_option: u8) -> Option<Vec<u8>> {
        let (none, (kind, address)) = (Ipv4Addr::UNSPECIFIED, &self.hardware);
        let address = address.get(..MAX_HARDWARE_LEN.into()).unwrap_or(address);
        let mut message = v4::Message::new_with_id(
            self.transaction,
            self.client_address,
            self.given_address,
            none,
            none,
            address,
        );
        message
            .set_opcode(self.opcode())
            .set_htype(HType::from(*kind))
            .set_flags(self.flags.into());
        let wanted = self.wanted.iter().copied().map(OptionCode::from);
        let options = [
            Some(DhcpOption::MessageType(self.kind)),
            (!self.given_address.is_unspecified())
                .then_some(DhcpOption::SubnetMask(Ipv4Addr::BROADCAST)),
            self.requested_address.map(DhcpOption::RequestedIpAddress),
            self.server.map(DhcpOption::ServerIdentifier),
            self.client_id.clone().map(DhcpOption::ClientIdentifier),
            (wanted.len() > 0).then(|| DhcpOption::ParameterRequestList(wanted.collect())),
            self.times[0].map(DhcpOption::Renewal),
            self.times[1].map(DhcpOption::Rebinding),
            self.times[2].map(DhcpOption::AddressLeaseTime),
            self.ports_option(mask_option),
            (self.b4.filter(|_| mask_option != B4_OPTION))
                .map(|b4| raw_option(B4_OPTION, b4.octets().into())),
        ];
        for option in options.into_iter().flatten() {
            message.opts_mut().insert(option);
        }
        let mut bytes = message.to_vec().ok()?;
        bytes.resize(bytes.len().max(MIN_LEN), PAD);
        Some(bytes)
    }

    fn ports_option(&self, mask_option: u8) -> Option<DhcpOption> {
        let (code, value) = match self.ports?.form() {
            Form::Psid {
                psid,
                length,
                offset,
            } => {
                let aligned = psid
                    .checked_shl(16u32.checked_sub(length.into())?)
                    .unwrap_or(0);
                (
                    PSID_OPTION,
                    [[offset, length], aligned.to_be_bytes()].concat(),
                )
            }
            Form::Mask { mask, value } => {
                let address = match self.is_reply() {
                    true => self.given_address,
                    false => self.requested_address.unwrap_or(self.client_address),
                };
                let parts: [&[u8]; 4] = [
                    &[MASK_SUB_OPTION, 8],
                    &address.octets(),
                    &value.to_be_bytes(),
                    &mask.to_be_bytes(),
                ];
                (mask_option, parts.concat())
            }
            _ => return None,
        };
        Some(raw_option(code, value))
    }
}

fn raw_option(code: u8, value: Vec<u8>) -> DhcpOption {
    DhcpOption::Unknown(UnknownOption::new(OptionCode::Unknown(code), value))
}

/// Splits the options. `None` if they are cut off before their end mark.
fn split_options(mut bytes: &[u8]) -> Option<Vec<(u8, &[u8])>> {
    let mut options = Vec::new();
    loop {
        match take(&mut bytes)? {
            [END] => return Some(options),
            [PAD] => {}
            [code] => {
                let [len] = take(&mut bytes)?;
                options.push((code, take_slice(&mut bytes, len.into())?));
            }
        }
    }
}

/// The value of an option, whose parts are joined (RFC 3396).
fn joined(options: &[(u8, &[u8])], wanted: u8) -> Option<Vec<u8>> {
    let parts = options.iter().filter(|(code, _)| *code == wanted);
    let parts: Vec<_> = parts.map(|(_, value)| *value).collect();
    (!parts.is_empty()).then(|| parts.concat())
}

/// Reads the mask option. A site may use its code for something else, so a value that does not fit
/// is ignored.
fn read_mask(mut bytes: &[u8]) -> Option<(Ipv4Addr, PortSet)> {
    take(&mut bytes).filter(|header| *header == [MASK_SUB_OPTION, 8])?;
    let address = Ipv4Addr::from(take::<4>(&mut bytes)?);
    let value = u16::from_be_bytes(take(&mut bytes)?);
    let mask = u16::from_be_bytes(take(&mut bytes)?);
    Some((address, PortSet::new(Form::Mask { mask, value }).ok()?))
}
