// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The messages between the two daemons of a pair, inside their encrypted connection.
//!
//! Each side first sends a [`Hello`]. From then on they take turns: a *round* is any number of changes
//! and pieces of state, and then a [`RoundEnd`]. A message is a type, a length in two bytes, and a body. A reader
//! skips unknown types, and bytes after the fields that it knows, so one node can be the newer.

use sdaftr_engine::nat::Share;

use crate::fields::take;

/// The version in a [`Hello`]. It changes only if an older node could not follow.
pub const VERSION: u8 = 1;

/// The bytes of a message's type and length.
pub const HEADER_LEN: usize = 3;

const HELLO: u8 = 1;
const PIECE: u8 = 2;
const ROUND_END: u8 = 3;
const CHANGE: u8 = 4;

/// What a node says of itself when a connection begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hello {
    /// The sender's [`VERSION`].
    pub version: u8,
    /// Whether the node has yet to learn its partner's state.
    pub is_fresh: bool,
    /// Whether the node has traffic.
    pub is_active: bool,
}

impl Hello {
    /// Whether the node that says this sends the first round. Where the two states disagree and nothing
    /// else decides, that round wins. So it comes from the node that has served.
    pub fn leads(self, theirs: Self, is_first: bool) -> bool {
        let rank = |hello: Self, is_first: bool| (!hello.is_fresh, hello.is_active, is_first);
        rank(self, is_first) > rank(theirs, !is_first)
    }
}

/// What a node says of itself after its pieces.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RoundEnd {
    /// Whether the node has traffic.
    pub is_active: bool,
    /// Whether the node lends more than its reserve of blocks.
    pub lends_most: bool,
    /// The node's `block-size`, on which the shares of the pool depend.
    pub block_size: u16,
    /// The node's `subscriber-mask`.
    pub subscriber_mask: u8,
}

impl RoundEnd {
    /// The share that the receiver of this message takes, in place of `share`.
    ///
    /// A share changes only then, and the next round reports it. So when a node says that it lends only
    /// its reserve, it has sent every other block that it has lent, and takes no more before it hears again.
    pub fn next_share(self, share: Share, is_active: bool) -> Share {
        let has_better_claim = is_active && !self.is_active;
        let has_worse_claim = self.is_active && !is_active;
        match share {
            // The next round fails, and the next connection sends what was lent meanwhile.
            Share::All => Share::All,
            _ if has_worse_claim => Share::Reserve,
            Share::Most if has_better_claim => Share::Most,
            _ if self.lends_most => Share::Reserve,
            _ => Share::Most,
        }
    }
}

/// A message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Message<'a> {
    /// The first message of each side.
    Hello(Hello),
    /// Some of one subscriber's state, as the module writes it.
    Piece(&'a [u8]),
    /// An entry of the API's journal, as JSON. It comes before the round's pieces.
    Change(&'a [u8]),
    /// The last message of a round.
    RoundEnd(RoundEnd),
    /// A message of a later version.
    Unknown,
}

/// The length of the body that follows a header.
pub fn body_len([_, high, low]: [u8; HEADER_LEN]) -> usize {
    u16::from_be_bytes([high, low]).into()
}

impl<'a> Message<'a> {
    /// Reads a message. `None` says that its body is too short.
    pub fn read([kind, ..]: [u8; HEADER_LEN], mut body: &'a [u8]) -> Option<Self> {
        Some(match kind {
            HELLO => {
                let [version, is_fresh, is_active] = take(&mut body)?;
                Self::Hello(Hello {
                    version,
                    is_fresh: is_fresh != 0,
                    is_active: is_active != 0,
                })
            }
            PIECE => Self::Piece(body),
            CHANGE => Self::Change(body),
            ROUND_END => {
                let [is_active, lends_most, high, low, subscriber_mask] = take(&mut body)?;
                Self::RoundEnd(RoundEnd {
                    is_active: is_active != 0,
                    lends_most: lends_most != 0,
                    block_size: u16::from_be_bytes([high, low]),
                    subscriber_mask,
                })
            }
            _ => Self::Unknown,
        })
    }

    /// Appends the message. `None` says that it is too long.
    pub fn write(self, out: &mut Vec<u8>) -> Option<()> {
        let mut put = |kind: u8, body: &[u8]| {
            let [high, low] = u16::try_from(body.len()).ok()?.to_be_bytes();
            out.extend_from_slice(&[kind, high, low]);
            out.extend_from_slice(body);
            Some(())
        };
        match self {
            Self::Hello(hello) => put(
                HELLO,
                &[hello.version, hello.is_fresh.into(), hello.is_active.into()],
            ),
            Self::Piece(piece) => put(PIECE, piece),
            Self::Change(entry) => put(CHANGE, entry),
            Self::RoundEnd(end) => {
                let ([high, low], is_active) = (end.block_size.to_be_bytes(), end.is_active.into());
                put(
                    ROUND_END,
                    &[
                        is_active,
                        end.lends_most.into(),
                        high,
                        low,
                        end.subscriber_mask,
                    ],
                )
            }
            Self::Unknown => Some(()),
        }
    }
}
