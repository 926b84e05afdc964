// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Holds fragments until their datagram is complete.
//!
//! Only a datagram's first fragment has its ports, so a shared address needs the whole datagram. The
//! datapath describes each piece as a [`Fragment`], and gives it to its direction's [`Reassembler`].
//! That returns a [`Datagram`] once the last piece has come, and reports each [`Loss`].
//!
//! The kernel's own queues share one limit, and refuse everybody's fragments once it is reached. Here
//! each sender's datagrams lie in one shard, of which the sender may fill half. A sender who needs room
//! loses its own oldest datagram, and only a full shard loses the oldest of anyone. A flood of
//! incomplete datagrams thus displaces itself.

use core::net::Ipv6Addr;

use crate::engine::collections::rate_limit::{Instant, SECOND};
use crate::engine::collections::sort::sort_few_by_key;
use crate::engine::counters::Reason;
use crate::engine::packet::{ecn, ipv4};
use crate::engine::prefix::{bits_of, Prefix};
use crate::engine::settings::Settings;
use crate::platform::{AtomicVec, HashKey, LockArray, NoMemory};

const SHARDS: usize = 64;
const DATAGRAMS_PER_SHARD: usize = 256;

/// Enough for the largest datagram in fragments of 280 bytes.
const MAX_PIECES: usize = 256;

/// Whose share of memory a datagram takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sender {
    /// A subscriber.
    Subscriber(Prefix),
    /// A host of the Internet, by its address and the public address that it sends to.
    Remote([u8; 8]),
}

/// A hash of a B4's address, which tells the B4s of one subscriber apart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Softwire(u64);

impl From<Ipv6Addr> for Softwire {
    fn from(b4: Ipv6Addr) -> Self {
        let [high, low] = bits_of(b4);
        Self(high.rotate_left(32) ^ low)
    }
}

/// Tells a sender's datagrams apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Identity {
    /// A tunnel packet to this AFTR address, with this identifier.
    Ipv6(Softwire, Ipv6Addr, u32),
    /// An IPv4 packet with these addresses, this protocol and this identifier.
    Ipv4(Softwire, [u8; 8], u8, u16),
}

/// Describes a fragment.
#[derive(Clone, Copy, Debug)]
pub struct Fragment {
    /// Whose share of memory the fragment takes.
    pub sender: Sender,
    /// The datagram that the fragment belongs to.
    pub identity: Identity,
    /// Where the fragment's payload belongs in the datagram.
    pub offset: usize,
    /// The length of the fragment's payload.
    pub len: usize,
    /// Whether more payload follows.
    pub more: bool,
    /// DSCP and ECN.
    pub tos: u8,
}

impl Fragment {
    /// An IPv4 fragment, from this subscriber and B4 or from the Internet.
    pub fn of_ipv4(ip: &ipv4::Header, from: Option<(Prefix, Ipv6Addr)>) -> Self {
        let ends = (u64::from(u32::from(ip.source)) << 32) | u64::from(u32::from(ip.destination));
        Self {
            sender: from.map_or(Sender::Remote(ends.to_be_bytes()), |(subscriber, _)| {
                Sender::Subscriber(subscriber)
            }),
            identity: Identity::Ipv4(
                from.map(|(_, b4)| b4.into()).unwrap_or_default(),
                ends.to_be_bytes(),
                ip.protocol,
                ip.id,
            ),
            offset: ip.fragment_offset.into(),
            len: ip.total_len.saturating_sub(ip.header_len),
            more: ip.more_fragments,
            tos: ip.tos,
        }
    }

    fn end(&self) -> usize {
        self.offset.saturating_add(self.len)
    }

    fn is_sound(&self) -> bool {
        self.len != 0 && self.end() <= u16::MAX.into() && !(self.more && self.len % 8 != 0)
    }
}

/// Fragments that were dropped together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Loss {
    /// The sender of the fragments.
    pub sender: Sender,
    /// Why the fragments were dropped.
    pub reason: Reason,
    /// The number of fragments.
    pub fragments: usize,
}

struct Piece<P> {
    start: u16,
    end: u16,
    packet: Option<P>,
}

/// The fragments of one datagram. `P` is the buffer that holds each.
pub struct Datagram<P> {
    sender: Sender,
    identity: Identity,
    started: Instant,
    memory: usize,
    received: usize,
    /// The datagram's length, which is known once its last fragment has come.
    len: Option<usize>,
    marks: ecn::Marks,
    pieces: AtomicVec<Piece<P>>,
}

impl<P> Datagram<P> {
    fn new(fragment: &Fragment, now: Instant) -> Self {
        Self {
            sender: fragment.sender,
            identity: fragment.identity,
            started: now,
            memory: 0,
            received: 0,
            len: None,
            marks: ecn::Marks::default(),
            pieces: AtomicVec::default(),
        }
    }

    /// The number of fragments.
    pub fn fragments(&self) -> usize {
        self.pieces.len()
    }

    /// The DSCP and ECN of the whole datagram, or `None` if a mark of congestion would be lost.
    pub fn tos(&self) -> Option<u8> {
        self.marks.merged()
    }

    /// Takes out the buffers, in the order of their payloads.
    pub fn take_packets(&mut self) -> impl Iterator<Item = P> + '_ {
        sort_few_by_key(&mut self.pieces, |piece| piece.start);
        self.pieces
            .iter_mut()
            .filter_map(|piece| piece.packet.take())
    }

    fn is_complete(&self) -> bool {
        self.len == Some(self.received)
    }

    fn loss(&self, reason: Reason) -> Loss {
        Loss {
            sender: self.sender,
            reason,
            fragments: self.fragments(),
        }
    }

    fn add(&mut self, fragment: &Fragment, packet: P, memory: usize) -> Result<(), Reason> {
        let (start, end) = (fragment.offset as u16, fragment.end() as u16);
        let len = self.len.or((!fragment.more).then_some(fragment.end()));
        let lies_beyond = |end: u16| len.is_some_and(|len| usize::from(end) > len);
        if lies_beyond(end) || (!fragment.more && len != Some(fragment.end())) {
            return Err(Reason::FragmentOverlap);
        }
        for piece in self.pieces.iter() {
            if (piece.start, piece.end) == (start, end) {
                return Err(Reason::FragmentDuplicate);
            } else if lies_beyond(piece.end) || (piece.start < end && start < piece.end) {
                return Err(Reason::FragmentOverlap);
            }
        }
        if self.fragments() == MAX_PIECES {
            return Err(Reason::FragmentEvicted);
        }
        let packet = Some(packet);
        let pushed = self.pieces.push(Piece { start, end, packet });
        pushed.map_err(|_| Reason::NoMemory)?;
        self.len = len;
        self.received = self.received.saturating_add(fragment.len);
        self.memory = self.memory.saturating_add(memory);
        self.marks.add(fragment.tos, fragment.offset == 0);
        Ok(())
    }
}

struct Shard<P>(AtomicVec<Option<Datagram<P>>>);

/// What became of a fragment.
enum Step<P> {
    Held,
    Complete(Datagram<P>),
    /// The fragment was dropped, perhaps with its datagram.
    Refused(Reason, Option<Datagram<P>>),
}

impl<P> Shard<P> {
    /// Takes out the oldest of the datagrams that `among` picks, if together they exceed either
    /// limit.
    fn evict(
        &mut self,
        among: impl Fn(&Datagram<P>) -> bool,
        most: usize,
        most_memory: usize,
    ) -> Option<Datagram<P>> {
        let held = || self.0.iter().flatten().filter(|datagram| among(datagram));
        let memory = held().fold(0usize, |sum, datagram| sum.saturating_add(datagram.memory));
        if held().count() <= most && memory <= most_memory {
            return None;
        }
        let slots = self
            .0
            .iter_mut()
            .filter(|slot| slot.as_ref().is_some_and(&among));
        slots
            .min_by_key(|slot| slot.as_ref().map(|datagram| datagram.started))?
            .take()
    }

    fn slot_for(&mut self, fragment: &Fragment) -> Option<&mut Option<Datagram<P>>> {
        let is_own =
            |d: &Datagram<P>| (d.sender, d.identity) == (fragment.sender, fragment.identity);
        let position = self
            .0
            .iter()
            .position(|slot| slot.as_ref().is_some_and(is_own));
        match position.or_else(|| self.0.iter().position(Option::is_none)) {
            Some(position) => self.0.get_mut(position),
            None => self.0.push(None).ok().and(self.0.last_mut()),
        }
    }

    fn add(&mut self, fragment: &Fragment, packet: P, memory: usize, now: Instant) -> Step<P> {
        let Some(slot) = self.slot_for(fragment) else {
            return Step::Refused(Reason::NoMemory, None);
        };
        let mut datagram = slot.take().unwrap_or_else(|| Datagram::new(fragment, now));
        let step = match datagram.add(fragment, packet, memory) {
            Ok(()) if datagram.is_complete() => return Step::Complete(datagram),
            Ok(()) => Step::Held,
            Err(reason @ Reason::FragmentDuplicate) => Step::Refused(reason, None),
            // After an overlap, the whole datagram must be dropped (RFC 5722).
            Err(reason) => return Step::Refused(reason, Some(datagram)),
        };
        *slot = Some(datagram);
        step
    }
}

/// The incomplete datagrams of one direction.
pub struct Reassembler<P> {
    shards: LockArray<Shard<P>>,
    key: HashKey,
}

impl<P: Unpin> Reassembler<P> {
    /// An empty reassembler.
    pub fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            shards: LockArray::new(SHARDS, || Shard(AtomicVec::default()))?,
            key: HashKey::random(),
        })
    }

    /// Takes a fragment whose buffer occupies `memory` bytes, and returns the datagram if that
    /// completes it. `on_loss` is called with no lock held.
    pub fn insert(
        &self,
        fragment: &Fragment,
        (packet, memory): (P, usize),
        now: Instant,
        settings: &Settings,
        mut on_loss: impl FnMut(Loss),
    ) -> Option<Datagram<P>> {
        let sender = fragment.sender;
        let shard = match sender {
            Sender::Subscriber(prefix) => self.key.hash(&prefix.address().octets()),
            Sender::Remote(ends) => self.key.hash(&ends),
        } as usize
            % SHARDS;
        let step = match fragment.is_sound() {
            true => self
                .shards
                .with(shard, |shard| shard.add(fragment, packet, memory, now))?,
            false => Step::Refused(Reason::Malformed, None),
        };
        match step {
            Step::Complete(datagram) => return Some(datagram),
            Step::Refused(reason, datagram) => on_loss(Loss {
                sender,
                reason,
                fragments: datagram.map_or(0, |d| d.fragments()).saturating_add(1),
            }),
            Step::Held => {
                let memory = ((settings.reassembly_memory as usize) << 20) / SHARDS;
                let evict = |shard: &mut Shard<P>| {
                    let own =
                        shard.evict(|d| d.sender == sender, DATAGRAMS_PER_SHARD / 2, memory / 2);
                    own.or_else(|| shard.evict(|_| true, DATAGRAMS_PER_SHARD, memory))
                };
                while let Some(evicted) = self.shards.with(shard, evict).flatten() {
                    on_loss(evicted.loss(Reason::FragmentEvicted));
                }
            }
        }
        None
    }

    /// Drops the datagrams that have waited too long. `on_loss` is called with no lock held.
    pub fn expire(&self, now: Instant, settings: &Settings, mut on_loss: impl FnMut(Loss)) {
        let timeout = u64::from(settings.reassembly_timeout).saturating_mul(SECOND);
        let is_late = |datagram: &Datagram<P>| now.saturating_sub(datagram.started) >= timeout;
        for shard in 0..SHARDS {
            let take_late = |shard: &mut Shard<P>| shard.evict(is_late, 0, 0);
            while let Some(late) = self.shards.with(shard, take_late).flatten() {
                on_loss(late.loss(Reason::FragmentTimeout));
            }
        }
    }
}
