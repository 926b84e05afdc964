// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A run: a stretch of recording in which no event of the kernel is missed.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant, SystemTime};

use rusqlite::{params, Connection};

use super::ledger::{movable, Ledger};
use super::snapshot::{Rows, Snapshot};
use super::{micros, Cause, Micros};
use crate::client::{Change, Client, Event, Monitor};
use sdaftr_common::error::{self, Error};

/// The wall clock may drift this far from the monotonic clock in one step. More ends the run.
const CLOCK_TOLERANCE: Micros = 1_000_000;

/// The most events that one step takes in.
const MAX_EVENTS: usize = 100_000;

/// Why a run ends.
pub(super) struct Break(pub(super) Cause, pub(super) Option<Error>);

type Result<T> = std::result::Result<T, Break>;

impl From<Error> for Break {
    fn from(error: Error) -> Self {
        let cause = match error {
            Error::History(_) | Error::Io { .. } | Error::Invalid(_) => Cause::WriteFailed,
            _ => Cause::ReadFailed,
        };
        Self(cause, Some(error))
    }
}

impl From<rusqlite::Error> for Break {
    fn from(error: rusqlite::Error) -> Self {
        Error::from(error).into()
    }
}

pub(super) struct Run {
    id: i64,
    client: Client,
    monitor: Monitor,
    /// The name and the recorded generation of each device, by its index.
    devices: HashMap<u32, (String, u64)>,
    pending: VecDeque<Event>,
    /// The run's start. Events that came while the snapshots were taken are recorded at this time.
    began: Micros,
    /// The wall clock's last reading, and the monotonic time of that reading.
    clock: (Micros, Instant),
}

impl Run {
    /// Records what all devices hold now.
    pub(super) fn begin(connection: &mut Connection, cause: Cause) -> Result<Self> {
        let (monitor, mut client) = (Monitor::connect()?, Client::connect()?);
        let snapshots = client
            .devices()?
            .into_iter()
            .map(|device| Snapshot::take(&mut client, device));
        let snapshots = snapshots.collect::<error::Result<Vec<_>>>()?;
        let clock = (micros(SystemTime::now()), Instant::now());

        let transaction = connection.transaction()?;
        transaction.execute(
            "INSERT INTO runs (began, ended, cause) VALUES (?1, ?1, ?2)",
            params![clock.0, cause.name()],
        )?;
        let mut run = Self {
            id: transaction.last_insert_rowid(),
            client,
            monitor,
            devices: HashMap::new(),
            pending: VecDeque::new(),
            began: clock.0,
            clock,
        };
        let recorded: Vec<String> = transaction
            .prepare("SELECT DISTINCT device FROM holdings WHERE ended IS NULL")?
            .query_map([], |row| row.get(0))?
            .collect::<rusqlite::Result<_>>()?;
        for gone in recorded
            .iter()
            .filter(|&name| snapshots.iter().all(|taken| taken.device.name != *name))
        {
            run.ledger(&transaction, gone, run.began).clear()?;
        }
        for snapshot in snapshots {
            snapshot.write(&run.ledger(&transaction, &snapshot.device.name, run.began))?;
            let known = (snapshot.device.name, snapshot.rows.generation);
            run.devices.insert(snapshot.device.ifindex, known);
        }
        transaction.commit()?;
        Ok(run)
    }

    /// Waits up to `timeout` for an event, and records the events that have come. The run's end
    /// moves up to now only if no event can still be outstanding.
    pub(super) fn step(&mut self, connection: &mut Connection, timeout: Duration) -> Result<()> {
        self.listen(timeout)?;
        let now = self.read_clock()?;
        let devices = self.client.devices()?;
        let is_drained = self.listen(Duration::ZERO)?;

        let transaction = connection.transaction()?;
        // Recording a table load appends further events to `pending`. Those wait for the next step.
        for _ in 0..self.pending.len() {
            if let Some(event) = self.pending.pop_front() {
                self.record(&transaction, event)?;
            }
        }
        let mut is_complete = is_drained;
        for device in devices {
            // A large table load takes effect a while before its event is sent. So the run is not
            // extended while a device's generation is ahead of the recorded one.
            let (name, generation) = self
                .devices
                .get(&device.ifindex)
                .map_or((&device.name, 0), |known| (&known.0, known.1));
            is_complete &= generation >= device.generation || (generation == 0 && device.rows == 0);
            if *name != device.name {
                return Err(Break(Cause::EventsLost, None));
            }
        }
        if is_complete {
            transaction.execute(
                "UPDATE runs SET ended = max(ended, ?) WHERE id = ?",
                [now, self.id],
            )?;
        }
        Ok(transaction.commit()?)
    }

    fn read_clock(&mut self) -> Result<Micros> {
        let now = (micros(SystemTime::now()), Instant::now());
        let last = std::mem::replace(&mut self.clock, now);
        match (now.0 - last.0 - (now.1 - last.1).as_micros() as Micros).abs() > CLOCK_TOLERANCE {
            true => Err(Break(Cause::ClockSet, None)),
            false => Ok(now.0),
        }
    }

    /// Takes in the waiting events, and returns whether none are left.
    fn listen(&mut self, mut timeout: Duration) -> Result<bool> {
        for _ in 0..MAX_EVENTS {
            match self.monitor.wait_for(std::mem::take(&mut timeout))? {
                None => return Ok(true),
                Some(Event {
                    change: Change::Missed,
                    ..
                }) => return Err(Break(Cause::EventsLost, None)),
                Some(event) => self.pending.push_back(event),
            }
        }
        Ok(false)
    }

    fn record(&mut self, connection: &Connection, event: Event) -> Result<()> {
        let ifindex = event.ifindex.unwrap_or_default();
        let first_seen = || {
            (
                event
                    .device
                    .clone()
                    .unwrap_or_else(|| format!("if{ifindex}")),
                0,
            )
        };
        let (name, recorded) = self
            .devices
            .entry(ifindex)
            .or_insert_with(first_seen)
            .clone();
        let generation = event.generation.unwrap_or(recorded);
        if generation < recorded {
            return Ok(());
        }
        self.devices.insert(ifindex, (name.clone(), generation));
        let ledger = self.ledger(connection, &name, micros(event.time));
        let note_b4 = |subscriber, b4: Option<_>| {
            movable(subscriber)
                .zip(b4)
                .map_or(Ok(()), |(prefix, b4)| ledger.note_b4(&prefix, b4))
        };
        match &event.change {
            Change::RowAdded(_) | Change::RowRemoved(_) if generation > recorded + 1 => {
                return Err(Break(Cause::EventsLost, None))
            }
            Change::RowAdded(row) => ledger.begin(&row.into())?,
            Change::RowRemoved(row) => ledger.end(&row.into())?,
            Change::BlockAssigned(block) => {
                ledger.begin(&block.into())?;
                note_b4(block.subscriber, block.b4)?;
            }
            Change::BlockReleased(block) => ledger.end(&block.into())?,
            Change::B4Changed(to) => note_b4(to.subscriber, Some(to.b4))?,
            Change::TableChanged if generation > recorded => {
                let too_fast = || Break(Cause::ChangedTooFast, None);
                let rows = Rows::read(&mut self.client, &name, ifindex).map_err(|_| too_fast())?;
                self.listen(Duration::ZERO)?;
                ledger.replace(
                    false,
                    &rows
                        .rewind(generation, ifindex, &self.pending)
                        .ok_or_else(too_fast)?,
                )?;
            }
            Change::DeviceLeft => {
                self.devices.remove(&ifindex);
                ledger.clear()?;
            }
            _ => {}
        }
        Ok(())
    }

    fn ledger<'a>(&self, connection: &'a Connection, device: &'a str, time: Micros) -> Ledger<'a> {
        Ledger {
            connection,
            device,
            run: self.id,
            time: time.max(self.began),
        }
    }
}
