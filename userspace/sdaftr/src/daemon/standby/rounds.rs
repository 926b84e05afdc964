// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The exchange over one connection.
//!
//! The nodes take turns, and a node begins its round only when it has imported all of its partner's. So
//! each round confirms the one before, no two changes cross, and a slow partner just makes the rounds
//! rarer and larger. The first round of each node has all its state.

use std::time::{Duration, Instant};

use log::Level;
use sdaftr_engine::nat::transfer::record::Piece;
use sdaftr_engine::nat::transfer::{Count, Scope, Sender, MAX_PIECE_LEN};
use sdaftr_engine::nat::Share;
use sdaftr_protocols::standby::{Hello, Message, RoundEnd, VERSION};

use super::changes::Changes;
use super::channel::Channel;
use super::status::Shared;
use super::SERVICE;
use crate::client::transfer::Batch;
use crate::client::Client;
use crate::daemon::report::Reporter;
use crate::model::{Device, OptionValue, Restored};
use sdaftr_common::error::{Error, Result};

/// The least time between two rounds of one node. Longer rounds take fewer system calls for each mapping.
const INTERVAL: Duration = Duration::from_millis(250);

/// A node is in step once its partner has confirmed a round of changes within this time.
const IN_STEP: Duration = Duration::from_secs(1);

pub(super) struct Rounds<'a> {
    channel: Channel,
    client: Client,
    device: Device,
    shared: &'a Shared,
    reporter: &'a mut Reporter,
    partner_is_active: bool,
    /// Whether the partner had its state when the connection began.
    partner_has_served: bool,
    batch: Batch,
    changes: Changes,
    /// Whether state has been left out while the changes that bring its rows were waiting.
    has_missed_state: bool,
}

impl<'a> Rounds<'a> {
    pub(super) fn new(
        channel: Channel,
        client: Client,
        device: Device,
        shared: &'a Shared,
        reporter: &'a mut Reporter,
    ) -> Self {
        Self {
            channel,
            client,
            device,
            shared,
            reporter,
            partner_is_active: false,
            partner_has_served: false,
            has_missed_state: false,
            batch: Batch::default(),
            changes: Changes::new(shared.history.clone()),
        }
    }

    /// Exchanges rounds until the connection or the device ends.
    pub(super) fn run(mut self, is_first: bool) -> Result<()> {
        let leads = self.greet(is_first)?;
        if !leads {
            self.receive_round()?;
        }
        let mut scope = if leads { Scope::Whole } else { Scope::Answer };
        loop {
            let began = Instant::now();
            self.send_round(scope)?;
            self.receive_round()?;
            let is_in_step = scope == Scope::Changes && began.elapsed() < IN_STEP;
            if self.shared.note_confirmed(began, is_in_step) {
                self.reporter
                    .say(Level::Info, SERVICE, "in step with the partner");
            }
            if leads {
                std::thread::sleep(INTERVAL.saturating_sub(began.elapsed()));
            }
            scope = Scope::Changes;
        }
    }

    /// Exchanges the greetings, and tells whether this node sends the first round.
    fn greet(&mut self, is_first: bool) -> Result<bool> {
        self.client.refresh(&mut self.device)?;
        let ours = Hello {
            version: VERSION,
            is_fresh: self.share() == Share::Nothing,
            is_active: self.shared.is_active(),
        };
        self.channel.send(Message::Hello(ours))?;
        let theirs = match self.channel.receive()? {
            Message::Hello(hello) if hello.version == VERSION => hello,
            _ => {
                return Err(Error::Invalid(
                    "the partner speaks another version of the protocol".into(),
                ))
            }
        };
        (self.partner_is_active, self.partner_has_served) = (theirs.is_active, !theirs.is_fresh);
        // The partner's reserve must be out of this node's share before the partner may lend from it.
        if self.share() == Share::All {
            self.set_share(Share::Most)?;
        }
        self.shared.note_connected(theirs.is_active);
        (self.reporter).log(
            Level::Info,
            (SERVICE, "connected"),
            "connected to the partner",
        );
        Ok(ours.leads(theirs, is_first))
    }

    fn send_round(&mut self, scope: Scope) -> Result<()> {
        let (channel, changes, name) = (&mut self.channel, &mut self.changes, &self.device.name);
        changes.begin_round();
        changes.send(channel, name)?;
        // A piece can be about a subscriber whom the API has added during this round.
        let send = |piece: &[u8]| {
            changes
                .send(channel, name)
                .and_then(|()| channel.send(Message::Piece(piece)))
        };
        (self.client).export(&self.device, scope, self.partner_is_active, send)?;
        self.channel.send(Message::RoundEnd(self.describe()))
    }

    fn describe(&self) -> RoundEnd {
        let number = |option| match self.device.options.get(option) {
            Some(OptionValue::Number(number)) => number,
            _ => 0,
        };
        RoundEnd {
            is_active: self.shared.is_active(),
            lends_most: self.share() == Share::Most,
            block_size: number("block-size") as u16,
            subscriber_mask: number("subscriber-mask") as u8,
        }
    }

    fn receive_round(&mut self) -> Result<()> {
        let (mut restored, is_fresh) = (Restored::default(), self.share() == Share::Nothing);
        let theirs = loop {
            let message = self.channel.receive()?;
            // The pieces may need the rows that the changes bring.
            if !matches!(message, Message::Change(entry) if !self.changes.receive(entry)) {
                self.changes.adopt(&self.device.name, self.reporter);
            }
            let is_full = match message {
                Message::Piece(piece) if piece.len() > MAX_PIECE_LEN => {
                    return Err(Error::Invalid("its piece of state is too long".into()))
                }
                Message::Piece(piece) => !self.batch.has_room_for(piece.len()),
                _ => true,
            };
            if is_full {
                import(
                    &mut self.client,
                    &self.device,
                    &self.batch,
                    is_fresh,
                    &mut restored,
                )?;
                self.batch.clear();
            }
            match message {
                Message::Piece(piece) => self.batch.push(piece),
                Message::RoundEnd(end) => break end,
                Message::Hello(_) | Message::Change(_) | Message::Unknown => {}
            }
        };
        self.client.refresh(&mut self.device)?;
        self.partner_is_active = theirs.is_active;
        self.shared.lock().partner_is_active = theirs.is_active;
        self.report(&restored, theirs);
        if self.changes.are_waiting() {
            self.has_missed_state |=
                restored.get(Count::NotInTable) + restored.get(Count::BlocksLeftOut) != 0;
        } else if self.has_missed_state {
            return Err(Error::Invalid(
                "its state is needed again, for subscribers that came late".into(),
            ));
        }
        if let Some(Err(error)) =
            (is_fresh && self.partner_has_served).then(|| self.changes.trust_partner(&self.device))
        {
            self.reporter
                .log(Level::Warn, (SERVICE, "change-refused"), error);
        }
        self.set_share(theirs.next_share(self.share(), self.shared.is_active()))
    }

    fn report(&mut self, restored: &Restored, theirs: RoundEnd) {
        let sum = |counts: &[Count]| {
            counts
                .iter()
                .map(|&count| u64::from(restored.get(count)))
                .sum()
        };
        let received = sum(&[Count::Mappings, Count::Leases, Count::Reservations]);
        self.reporter.add((SERVICE, "mapping-received"), received);
        let left_out = sum(&[Count::NotInTable, Count::NoRoom, Count::BlocksLeftOut]);
        if left_out != 0 {
            let message = format!("this node cannot take all of its partner's state; {restored}");
            self.reporter.add((SERVICE, "left-out"), left_out - 1);
            self.reporter
                .log_rarely(Level::Warn, (SERVICE, "left-out"), message);
        }
        let conflicts = sum(&[Count::BlocksDisplaced]);
        if conflicts != 0 {
            let message = format!("{conflicts} blocks were lent on both nodes, and the partner's subscribers keep them");
            self.reporter
                .add((SERVICE, "block-conflict"), conflicts - 1);
            self.reporter
                .log(Level::Error, (SERVICE, "block-conflict"), message);
        }
        let ours = self.describe();
        if (ours.block_size, ours.subscriber_mask) != (theirs.block_size, theirs.subscriber_mask) {
            let message = "the partner has another block-size or subscriber-mask";
            self.reporter
                .log_rarely(Level::Error, (SERVICE, "options-differ"), message);
        }
    }

    fn share(&self) -> Share {
        self.device.share.unwrap_or(Share::All)
    }

    fn set_share(&mut self, share: Share) -> Result<()> {
        if share != self.share() {
            self.client.set_share(&self.device, share)?;
            self.device.share = Some(share);
        }
        Ok(())
    }
}

/// Imports a batch. If it lacks rows from RADIUS, those are added, and it is imported again.
fn import(
    client: &mut Client,
    device: &Device,
    batch: &Batch,
    is_fresh: bool,
    restored: &mut Restored,
) -> Result<()> {
    let before = *restored;
    client.import(device, batch, Sender::Partner, restored)?;
    let lacking = |restored: &Restored| {
        [Count::NotInTable, Count::B4AddressesLeftOut].map(|count| restored.get(count))
    };
    // A mere copy on the partner must not bring back a row that RADIUS has ended here.
    let pieces = (batch.pieces().filter_map(Piece::parse))
        .filter(|piece| is_fresh || piece.subscriber.is_own());
    if lacking(restored) != lacking(&before) && client.add_rows_of(device, pieces)? {
        *restored = before;
        client.import(device, batch, Sender::Partner, restored)?;
    }
    Ok(())
}
