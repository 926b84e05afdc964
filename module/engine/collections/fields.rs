// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Values as bytes that read the same on any machine, for state that leaves the module.
//!
//! Numbers are big-endian. A `bool` is a byte, an `Option` is a `bool` and then any value, and a
//! structure is its fields in order.

use core::net::{Ipv4Addr, Ipv6Addr, SocketAddrV4};

use crate::engine::prefix::{Prefix, HOST_LEN};

/// Fills a buffer with values.
pub struct Encoder<'a> {
    buffer: &'a mut [u8],
    len: usize,
}

impl<'a> Encoder<'a> {
    /// Starts at the beginning of `buffer`.
    pub fn new(buffer: &'a mut [u8]) -> Self {
        Self { buffer, len: 0 }
    }

    /// The number of bytes so far.
    pub fn written(&self) -> usize {
        self.len
    }

    /// Appends `tag`, the length of `value` in two bytes, and `value`. Without room, it appends nothing.
    #[inline(always)]
    pub fn tagged(&mut self, tag: u8, value: &impl Field) -> Option<()> {
        let (header, room) = self.buffer.get_mut(self.len..)?.split_first_chunk_mut()?;
        let mut inner = Encoder::new(room);
        value.write(&mut inner)?;
        let [high, low] = u16::try_from(inner.len).ok()?.to_be_bytes();
        self.len = self.len.wrapping_add(inner.len).wrapping_add(3);
        *header = [tag, high, low];
        Some(())
    }

    #[inline(always)]
    fn put<const N: usize>(&mut self, bytes: [u8; N]) -> Option<()> {
        *self.buffer.get_mut(self.len..)?.first_chunk_mut()? = bytes;
        self.len = self.len.wrapping_add(N);
        Some(())
    }
}

/// The bytes that are yet to be read.
#[derive(Clone, Copy)]
pub struct Decoder<'a>(pub &'a [u8]);

impl Decoder<'_> {
    /// Reads what [`Encoder::tagged`] has written: the tag, and the bytes of the value.
    #[inline(always)]
    pub fn tagged(&mut self) -> Option<(u8, Self)> {
        let [tag, high, low] = self.take()?;
        let len = usize::from(u16::from_be_bytes([high, low]));
        let value = self.0.get(..len)?;
        self.0 = self.0.get(len..)?;
        Some((tag, Self(value)))
    }

    #[inline(always)]
    fn take<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (bytes, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*bytes)
    }
}

/// A value that can be written and read.
pub trait Field: Sized {
    /// Appends the value. `None` says that there is no room.
    fn write(&self, out: &mut Encoder<'_>) -> Option<()>;
    /// Reads a value. `None` says that the bytes are too few, or stand for no value.
    fn read(input: &mut Decoder<'_>) -> Option<Self>;
}

/// Makes a structure a [`Field`]. The order of the fields here is part of the format.
macro_rules! fields {
    ($($type:ty { $($field:ident),* })*) => {$(
        const _: () = {
            use crate::engine::collections::fields::{Decoder, Encoder, Field};

            impl Field for $type {
                #[inline]
                fn write(&self, out: &mut Encoder<'_>) -> Option<()> {
                    $(self.$field.write(out)?;)*
                    Some(())
                }

                #[inline]
                fn read(input: &mut Decoder<'_>) -> Option<Self> {
                    Some(Self { $($field: Field::read(input)?,)* })
                }
            }
        };
    )*};
}

/// Makes a type a [`Field`] that is written as another.
macro_rules! field_as {
    ($($type:ty: $written:ty, $to:expr, $from:expr;)*) => {$(
        const _: () = {
            use crate::engine::collections::fields::{Decoder, Encoder, Field};

            impl Field for $type {
                #[inline(always)]
                fn write(&self, out: &mut Encoder<'_>) -> Option<()> {
                    let to: fn($type) -> $written = $to;
                    to(*self).write(out)
                }

                #[inline(always)]
                fn read(input: &mut Decoder<'_>) -> Option<Self> {
                    let from: fn($written) -> Option<$type> = $from;
                    from(Field::read(input)?)
                }
            }
        };
    )*};
}

pub(in crate::engine) use {field_as, fields};

macro_rules! numbers {
    ($($type:ty),*) => {$(
        impl Field for $type {
            #[inline(always)]
            fn write(&self, out: &mut Encoder<'_>) -> Option<()> {
                out.put(self.to_be_bytes())
            }

            #[inline(always)]
            fn read(input: &mut Decoder<'_>) -> Option<Self> {
                input.take().map(Self::from_be_bytes)
            }
        }
    )*};
}

numbers!(u8, u16, u32, i32, u64, u128);

field_as! {
    bool: u8, u8::from, |byte| (byte <= 1).then_some(byte == 1);
    Ipv4Addr: u32, u32::from, |bits| Some(bits.into());
    Ipv6Addr: u128, u128::from, |bits| Some(bits.into());
    SocketAddrV4: (Ipv4Addr, u16), |end| (*end.ip(), end.port()),
        |(address, port)| Some(SocketAddrV4::new(address, port));
    Prefix: (Ipv6Addr, u8), |prefix| (prefix.address(), prefix.length()),
        |(address, len)| (len <= HOST_LEN).then(|| Prefix::new(address, len));
}

impl<A: Field, B: Field> Field for (A, B) {
    #[inline(always)]
    fn write(&self, out: &mut Encoder<'_>) -> Option<()> {
        self.0.write(out)?;
        self.1.write(out)
    }

    #[inline(always)]
    fn read(input: &mut Decoder<'_>) -> Option<Self> {
        Some((A::read(input)?, B::read(input)?))
    }
}

impl<T: Field> Field for Option<T> {
    #[inline(always)]
    fn write(&self, out: &mut Encoder<'_>) -> Option<()> {
        self.is_some().write(out)?;
        self.as_ref().map_or(Some(()), |value| value.write(out))
    }

    #[inline(always)]
    fn read(input: &mut Decoder<'_>) -> Option<Self> {
        match bool::read(input)? {
            true => T::read(input).map(Some),
            false => Some(None),
        }
    }
}

impl<T: Field + Copy + Default, const N: usize> Field for [T; N] {
    fn write(&self, out: &mut Encoder<'_>) -> Option<()> {
        self.iter().try_for_each(|item| item.write(out))
    }

    fn read(input: &mut Decoder<'_>) -> Option<Self> {
        let mut items = [T::default(); N];
        for item in &mut items {
            *item = T::read(input)?;
        }
        Some(items)
    }
}
