// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Two nodes, and what their daemons do in `daemon/standby/rounds.rs`.

use sdaftr_engine::nat::transfer::record::Piece;
use sdaftr_engine::nat::transfer::{import, Count, Scope, Sender, Tally};
use sdaftr_engine::nat::Share;
use sdaftr_engine::settings;
use sdaftr_protocols::standby::{body_len, Hello, Message, RoundEnd, VERSION};

use crate::operations::Node;
use crate::rig::Rig;

/// Small pieces make a subscriber need several.
const PIECE_LEN: usize = 1024;

pub(super) struct Pair {
    options: u8,
    pub(super) nodes: [Node; 2],
    pub(super) are_active: [bool; 2],
    /// The node that sends next, and the rounds so far. `None` without a connection.
    pub(super) connection: Option<(usize, u32)>,
    /// Whether each node may have changes that no whole round has carried yet.
    has_news: [bool; 2],
    /// Whether both nodes have ever had such changes at once.
    has_crossed: bool,
    /// Whether a node has since refused a mapping of the other's for a rival.
    pub(super) had_conflict: bool,
}

impl Pair {
    pub(super) fn new(options: u8) -> Self {
        Self {
            options,
            nodes: [0, 1].map(|place| boot(options, place)),
            are_active: [false; 2],
            connection: None,
            has_news: [false; 2],
            has_crossed: false,
            had_conflict: false,
        }
    }

    pub(super) fn rig(&self, place: usize) -> &Rig {
        &self.nodes[place].device.rig
    }

    pub(super) fn share(&self, place: usize) -> Share {
        let rig = self.rig(place);
        rig.nat.pool.share(&rig.settings)
    }

    pub(super) fn wait(&self, seconds: u32) {
        (0..2).for_each(|place| self.rig(place).wait(seconds));
    }

    pub(super) fn note_news(&mut self, place: usize) {
        self.has_news[place] = true;
        self.has_crossed |= self.has_news[1 - place];
    }

    /// Gives a node a new device, and returns the old one.
    pub(super) fn reboot(&mut self, place: usize) -> Node {
        let new = boot(self.options, place);
        new.device.rig.seconds.set(self.rig(place).seconds.get());
        self.connection = None;
        self.has_news[1 - place] = true;
        std::mem::replace(&mut self.nodes[place], new)
    }

    /// The receiver and the bytes of the next round.
    pub(super) fn send_round(&mut self) -> (usize, Vec<u8>) {
        let (from, rounds) = self.connection.unwrap_or_else(|| (self.leader(), 0));
        let (rig, to, mut stream) = (self.rig(from), 1 - from, Vec::new());
        rig.with_context(|cx| (cx.nat.partner).begin_round(self.are_active[to], cx.seconds()));
        let scope = [Scope::Whole, Scope::Answer, Scope::Changes][rounds.min(2) as usize];
        for piece in export(rig, scope) {
            Message::Piece(&piece).write(&mut stream).unwrap();
        }
        let end = RoundEnd {
            is_active: self.are_active[from],
            lends_most: self.share(from) == Share::Most,
            block_size: 8,
            subscriber_mask: 56,
        };
        Message::RoundEnd(end).write(&mut stream).unwrap();
        self.connection = Some((to, rounds + 1));
        (to, stream)
    }

    /// Reads any bytes as a daemon does. The connection ends unless they are a whole round.
    pub(super) fn receive(&mut self, to: usize, mut stream: &[u8]) {
        while let Some((&header, rest)) = stream.split_first_chunk() {
            let Some((body, rest)) = rest.split_at_checked(body_len(header)) else {
                break;
            };
            stream = rest;
            match Message::read(header, body) {
                Some(Message::Piece(bytes)) => {
                    let Some(tally) = merge(self.rig(to), bytes, Sender::Partner) else {
                        break;
                    };
                    let has_refused = |(count, number)| count == Count::Superseded && number != 0;
                    self.had_conflict |= self.has_crossed && tally.iter().any(has_refused);
                }
                Some(Message::RoundEnd(end)) => {
                    self.has_news[1 - to] = false;
                    let share = end.next_share(self.share(to), self.are_active[to]);
                    return self.rig(to).nat.pool.set_share(share);
                }
                Some(Message::Hello(_) | Message::Change(_) | Message::Unknown) => {}
                _ => break,
            }
        }
        self.connection = None;
    }

    pub(super) fn exchange(&mut self, rounds: usize) {
        for _ in 0..rounds {
            let (to, stream) = self.send_round();
            self.receive(to, &stream);
            assert!(self.connection.is_some());
        }
    }

    fn leader(&self) -> usize {
        let [first, second] = [0, 1].map(|place| Hello {
            version: VERSION,
            is_fresh: self.share(place) == Share::Nothing,
            is_active: self.are_active[place],
        });
        assert_ne!(first.leads(second, true), second.leads(first, false));
        usize::from(second.leads(first, false))
    }
}

fn boot(options: u8, place: usize) -> Node {
    let mut node = Node::new(options);
    let rig = &mut node.device.rig;
    rig.settings.pair = [settings::Pair::First, settings::Pair::Second][place];
    rig.nat.pool.set_share(Share::Nothing);
    node
}

pub(super) fn export(rig: &Rig, scope: Scope) -> Vec<Vec<u8>> {
    let (mut pieces, mut buffer) = (Vec::new(), [0; PIECE_LEN]);
    rig.walk(|walk, cx| {
        let len = walk.export(cx, &rig.editor, scope, &mut buffer).unwrap();
        pieces.extend((len != 0).then(|| buffer[..len].to_vec()));
    });
    pieces
}

/// `None` says that the piece could not be read.
pub(super) fn merge(rig: &Rig, bytes: &[u8], sender: Sender) -> Option<Tally> {
    let (piece, mut tally) = (Piece::parse(bytes)?, Tally::default());
    rig.with_context(|cx| import(cx, &rig.editor, &piece, sender, &mut tally));
    Some(tally)
}
