// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reads values from a fuzzer's input. Zeros follow its end, so that every input means something.

pub struct Input<'a>(pub &'a [u8]);

impl<'a> Input<'a> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// At most `len` bytes.
    pub fn take(&mut self, len: usize) -> &'a [u8] {
        let taken;
        (taken, self.0) = self.0.split_at(len.min(self.0.len()));
        taken
    }

    pub fn array<const N: usize>(&mut self) -> [u8; N] {
        let (taken, mut array) = (self.take(N), [0; N]);
        array[..taken.len()].copy_from_slice(taken);
        array
    }

    pub fn byte(&mut self) -> u8 {
        self.array::<1>()[0]
    }

    pub fn word(&mut self) -> u16 {
        u16::from_be_bytes(self.array())
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[usize::from(self.byte()) % choices.len()]
    }

    /// What [`chunk`] wrote.
    pub fn chunk(&mut self) -> &'a [u8] {
        let len = self.word();
        self.take(len.into())
    }
}

/// Bytes after their length.
pub fn chunk(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u16).to_be_bytes(), bytes].concat()
}

/// The bits of a byte, lowest first.
pub fn bits(byte: u8) -> [bool; 8] {
    std::array::from_fn(|place| byte >> place & 1 != 0)
}
