// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One direction of a TCP connection, as its two ends know it. Offsets count from the first byte.

#[derive(Default)]
pub struct Stream {
    /// The number of the SYN.
    pub start: u32,
    pub sent: Vec<u8>,
    received: Vec<Option<u8>>,
    /// How much the receiver has acknowledged.
    pub acknowledged: usize,
}

impl Stream {
    pub fn new(start: u32) -> Self {
        Self {
            start,
            ..Self::default()
        }
    }

    pub fn number(&self, offset: usize) -> u32 {
        self.start.wrapping_add(1).wrapping_add(offset as u32)
    }

    pub fn offset(&self, number: u32) -> isize {
        number.wrapping_sub(self.number(0)) as i32 as isize
    }

    /// A byte that is not yet acknowledged must be the same however often it comes.
    pub fn receive(&mut self, number: u32, data: &[u8]) {
        for (offset, &byte) in (self.offset(number)..).zip(data) {
            if offset >= self.acknowledged as isize {
                let offset = offset as usize;
                self.received
                    .resize(self.received.len().max(offset + 1), None);
                assert_eq!(*self.received[offset].get_or_insert(byte), byte);
            }
        }
    }

    /// The bytes before the first gap.
    pub fn in_order(&self) -> Vec<u8> {
        self.received.iter().map_while(|&byte| byte).collect()
    }

    /// The end of the last byte, whatever gaps there are.
    pub fn highest(&self) -> usize {
        self.received.len()
    }
}
