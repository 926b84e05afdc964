// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reading and writing netlink attributes.

use core::fmt;
use core::net::{Ipv4Addr, Ipv6Addr};

const HEADER_LEN: usize = 4;
const NESTED: u16 = 0x8000;
const TYPE_BITS: u16 = 0x3fff;

/// What an attribute holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Nothing.
    Flag,
    /// One byte.
    U8,
    /// Two bytes.
    U16,
    /// Four bytes.
    U32,
    /// Four or eight bytes.
    Uint,
    /// An IPv6 address.
    Address6,
    /// At most so many bytes.
    Binary(usize),
    /// At most this many bytes of text, and then a NUL.
    Text(usize),
    /// Attributes of this set.
    Nest(&'static [Spec]),
}

/// Describes an attribute.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Spec {
    /// The attribute's type on the wire.
    pub number: u16,
    /// The attribute's name in the netlink spec.
    pub name: &'static str,
    /// What the attribute holds.
    pub kind: Kind,
}

/// A member of an attribute set.
pub trait Attribute: Copy {
    /// The attribute's type on the wire.
    fn number(self) -> u16;
    /// The attribute's name in the netlink spec.
    fn name(self) -> &'static str;
}

/// Defines an attribute set from `Variant = number, "name", kind;` lines.
macro_rules! attributes {
    (
        $(#[$doc:meta])*
        pub enum $name:ident { $($variant:ident = $number:literal, $text:literal, $kind:expr;)* }
    ) => {
        numbered! {
            $(#[$doc])*
            pub enum $name: u16 { $($variant = $number, $text;)* }
        }

        impl $name {
            /// Describes every attribute of the set.
            pub const SPECS: &'static [attr::Spec] =
                &[$(attr::Spec { number: $number, name: $text, kind: $kind }),*];
        }

        impl attr::Attribute for $name {
            fn number(self) -> u16 {
                $name::number(self)
            }

            fn name(self) -> &'static str {
                $name::name(self)
            }
        }
    };
}

/// Why attributes could not be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReadError {
    /// The attribute of this name is needed.
    Missing(&'static str),
    /// The attribute of this name holds a value that it cannot have.
    Invalid(&'static str),
    /// The attribute of this name has no meaning here.
    Unexpected(&'static str),
}

impl fmt::Display for ReadError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Missing(name) => write!(f, "attribute {name} is missing"),
            Self::Invalid(name) => write!(f, "attribute {name} has an invalid value"),
            Self::Unexpected(name) => write!(f, "attribute {name} has no meaning here"),
        }
    }
}

/// The message has no room for the attribute.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Full;

/// A value that can be read from an attribute.
pub trait Decode<'a>: Sized {
    /// Reads the payload.
    fn decode(payload: &'a [u8]) -> Option<Self>;
}

/// A value that can be written as an attribute.
pub trait Encode {
    /// Appends the payload.
    fn encode(&self, writer: &mut Writer<'_>) -> Result<(), Full>;
}

macro_rules! fixed_size {
    ($($type:ty, $len:literal, $from:expr, $to:expr;)*) => {$(
        impl Decode<'_> for $type {
            fn decode(payload: &[u8]) -> Option<Self> {
                <[u8; $len]>::try_from(payload).ok().map($from)
            }
        }

        impl Encode for $type {
            fn encode(&self, writer: &mut Writer<'_>) -> Result<(), Full> {
                writer.append(&$to(*self))
            }
        }
    )*};
}

fixed_size! {
    (), 0, |_| (), |()| [];
    u8, 1, u8::from_ne_bytes, u8::to_ne_bytes;
    u16, 2, u16::from_ne_bytes, u16::to_ne_bytes;
    u32, 4, u32::from_ne_bytes, u32::to_ne_bytes;
    Ipv4Addr, 4, Ipv4Addr::from, |address: Ipv4Addr| address.octets();
    Ipv6Addr, 16, Ipv6Addr::from, |address: Ipv6Addr| address.octets();
}

/// A payload that is not text.
pub struct Bytes<'a>(pub &'a [u8]);

impl<'a> Decode<'a> for Bytes<'a> {
    fn decode(payload: &'a [u8]) -> Option<Self> {
        Some(Self(payload))
    }
}

impl Encode for Bytes<'_> {
    fn encode(&self, writer: &mut Writer<'_>) -> Result<(), Full> {
        writer.append(self.0)
    }
}

impl Decode<'_> for u64 {
    fn decode(payload: &[u8]) -> Option<Self> {
        let wide = || payload.try_into().ok().map(u64::from_ne_bytes);
        u32::decode(payload).map(u64::from).or_else(wide)
    }
}

impl Encode for u64 {
    fn encode(&self, writer: &mut Writer<'_>) -> Result<(), Full> {
        match u32::try_from(*self) {
            Ok(narrow) => narrow.encode(writer),
            Err(_) => writer.append(&self.to_ne_bytes()),
        }
    }
}

impl<'a> Decode<'a> for &'a str {
    fn decode(payload: &'a [u8]) -> Option<Self> {
        core::str::from_utf8(payload.strip_suffix(&[0])?).ok()
    }
}

/// Writes text, and the NUL after it.
impl Encode for &[u8] {
    fn encode(&self, writer: &mut Writer<'_>) -> Result<(), Full> {
        writer.append(self)?;
        writer.append(&[0])
    }
}

/// A sequence of attributes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Attrs<'a>(pub &'a [u8]);

impl<'a> Decode<'a> for Attrs<'a> {
    fn decode(payload: &'a [u8]) -> Option<Self> {
        Some(Self(payload))
    }
}

impl<'a> Attrs<'a> {
    /// Each attribute's type and payload.
    pub fn iter(self) -> impl Iterator<Item = (u16, &'a [u8])> + Clone {
        let mut rest = self.0;
        core::iter::from_fn(move || {
            let &[len_0, len_1, type_0, type_1] = rest.first_chunk()?;
            let len = usize::from(u16::from_ne_bytes([len_0, len_1]));
            let payload = rest.get(HEADER_LEN..len)?;
            rest = rest.get(len.next_multiple_of(4)..).unwrap_or_default();
            Some((u16::from_ne_bytes([type_0, type_1]) & TYPE_BITS, payload))
        })
    }

    /// Every value of an attribute that may come more than once.
    pub fn all<T: Decode<'a>>(
        self,
        attr: impl Attribute + 'a,
    ) -> impl Iterator<Item = Result<T, ReadError>> + 'a {
        self.iter()
            .filter(move |&(number, _)| number == attr.number())
            .map(move |(_, payload)| T::decode(payload).ok_or(ReadError::Invalid(attr.name())))
    }

    /// The value of an attribute. If it comes twice the last counts, as everywhere in netlink.
    pub fn get<T: Decode<'a>>(self, attr: impl Attribute + 'a) -> Result<Option<T>, ReadError> {
        self.all(attr).last().transpose()
    }

    /// The value of an attribute that must be there.
    pub fn require<T: Decode<'a>>(self, attr: impl Attribute + 'a) -> Result<T, ReadError> {
        self.get(attr)?.ok_or(ReadError::Missing(attr.name()))
    }

    /// Whether a flag is set.
    pub fn has(self, attr: impl Attribute) -> bool {
        self.iter().any(|(number, _)| number == attr.number())
    }
}

/// The last value of each attribute below `N`, found in one pass.
pub struct Indexed<'a, const N: usize>([Option<&'a [u8]>; N]);

impl<'a, const N: usize> Indexed<'a, N> {
    /// Goes through the attributes.
    pub fn new(attrs: Attrs<'a>) -> Self {
        let mut payloads = [None; N];
        for (number, payload) in attrs.iter() {
            if let Some(place) = payloads.get_mut(usize::from(number)) {
                *place = Some(payload);
            }
        }
        Self(payloads)
    }

    /// As [`Attrs::get`].
    #[inline(always)]
    pub fn get<T: Decode<'a>>(&self, attr: impl Attribute) -> Result<Option<T>, ReadError> {
        let decode = |payload| T::decode(payload).ok_or_else(|| ReadError::Invalid(attr.name()));
        self.payload(attr).map(decode).transpose()
    }

    /// As [`Attrs::require`].
    #[inline(always)]
    pub fn require<T: Decode<'a>>(&self, attr: impl Attribute) -> Result<T, ReadError> {
        self.get(attr)?
            .ok_or_else(|| ReadError::Missing(attr.name()))
    }

    /// As [`Attrs::has`].
    pub fn has(&self, attr: impl Attribute) -> bool {
        self.payload(attr).is_some()
    }

    fn payload(&self, attr: impl Attribute) -> Option<&'a [u8]> {
        *self.0.get(usize::from(attr.number()))?
    }
}

/// Fills a buffer with attributes. An attribute that does not fit is left out whole.
pub struct Writer<'a> {
    buffer: &'a mut [u8],
    len: usize,
}

impl<'a> Writer<'a> {
    /// Starts at the beginning of `buffer`.
    pub fn new(buffer: &'a mut [u8]) -> Self {
        Self { buffer, len: 0 }
    }

    /// The length of the attributes that `fill` writes into `buffer`, if they fit.
    pub fn fill(
        buffer: &'a mut [u8],
        fill: impl FnOnce(&mut Self) -> Result<(), Full>,
    ) -> Option<usize> {
        let mut writer = Self::new(buffer);
        fill(&mut writer).ok().map(|()| writer.written())
    }

    /// The number of bytes so far.
    pub fn written(&self) -> usize {
        self.len
    }

    /// Appends an attribute.
    pub fn put(&mut self, attr: impl Attribute, value: impl Encode) -> Result<(), Full> {
        self.attribute(attr.number(), |writer| value.encode(writer))
    }

    /// Appends an attribute if it has a value.
    pub fn put_some(
        &mut self,
        attr: impl Attribute,
        value: Option<impl Encode>,
    ) -> Result<(), Full> {
        value.map_or(Ok(()), |value| self.put(attr, value))
    }

    /// Appends an attribute of up to `max_len` bytes that `fill` writes in place. `fill` returns their
    /// number, or `None` if the room is too small. No attribute is appended for 0 bytes.
    pub fn put_in_place(
        &mut self,
        attr: impl Attribute,
        max_len: usize,
        fill: impl FnOnce(&mut [u8]) -> Option<usize>,
    ) -> Result<(), Full> {
        let (start, payload) = (self.len, self.len.saturating_add(HEADER_LEN));
        // The room is whole words, so that the padding fits too.
        let room = self.buffer.len().saturating_sub(payload).min(max_len) & !3;
        let room = self.buffer.get_mut(payload..payload.saturating_add(room));
        match fill(room.ok_or(Full)?).ok_or(Full)? {
            0 => Ok(()),
            len => {
                self.len = payload.saturating_add(len);
                self.close(start, attr.number())
            }
        }
    }

    /// Appends an attribute that holds those that `fill` writes.
    pub fn nest(
        &mut self,
        attr: impl Attribute,
        fill: impl FnOnce(&mut Self) -> Result<(), Full>,
    ) -> Result<(), Full> {
        self.attribute(attr.number() | NESTED, fill)
    }

    fn attribute(
        &mut self,
        number: u16,
        fill: impl FnOnce(&mut Self) -> Result<(), Full>,
    ) -> Result<(), Full> {
        let start = self.len;
        let result = self
            .append(&[0; HEADER_LEN])
            .and_then(|()| fill(self))
            .and_then(|()| self.close(start, number));
        if result.is_err() {
            self.len = start;
        }
        result
    }

    fn close(&mut self, start: usize, number: u16) -> Result<(), Full> {
        let len = u16::try_from(self.len.saturating_sub(start)).map_err(|_| Full)?;
        let ([len_0, len_1], [type_0, type_1]) = (len.to_ne_bytes(), number.to_ne_bytes());
        let header = self
            .buffer
            .get_mut(start..)
            .and_then(<[u8]>::first_chunk_mut);
        *header.ok_or(Full)? = [len_0, len_1, type_0, type_1];
        let padding = [0; 3].get(..usize::from(len.wrapping_neg() % 4));
        self.append(padding.unwrap_or_default())
    }

    #[inline(always)]
    fn append(&mut self, bytes: &[u8]) -> Result<(), Full> {
        let end = self.len.saturating_add(bytes.len());
        let room = self.buffer.get_mut(self.len..end).ok_or(Full)?;
        room.iter_mut()
            .zip(bytes)
            .for_each(|(to, &from)| *to = from);
        self.len = end;
        Ok(())
    }
}
