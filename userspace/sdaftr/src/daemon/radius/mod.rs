// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Fills the table from RADIUS (draft-penno-softwire-sdnat, section 3.3).
//!
//! The module reports a packet that has no row. The client asks a server (`queries`), makes a row
//! of the answer (`rows`), and later refreshes the row (`schedule`). Servers can also end or change
//! a row by a Disconnect or CoA request (`coa`). `accounting` hears of subscribers before their first
//! packet, and of their going. Both of those get their requests from a `listener`.

mod accounting;
mod coa;
mod listener;
mod queries;
mod rows;
mod schedule;

use log::Level;
use std::net::UdpSocket;
use std::time::{Duration, Instant};

use sdaftr_engine::collections::rate_limit::Limiter;
use sdaftr_protocols::radius::{attribute, code, Packet};

use crate::config::RadiusConfig;
use crate::daemon::report::Reporter;
use crate::daemon::sender_limits::SenderLimits;
use crate::daemon::worker::Kernel;
use crate::model::{Prefix, Row};
use accounting::Accounting;
use listener::Listener;
use queries::{user_name, Queries, Query, MAX_PENDING};
use schedule::Schedule;
use sdaftr_common::error::{Error, Result};

pub(super) use queries::Question;

const SERVICE: &str = "radius";

const EVENTS: [&str; 22] = [
    "query",
    "rate-limited",
    "cached-refusal",
    "timeout",
    "unauthentic",
    "reject",
    "bad-answer",
    "row-added",
    "row-confirmed",
    "row-removed",
    "order-ack",
    "order-nak",
    "order-ignored",
    "order-unsupported",
    "accounting-start",
    "accounting-interim",
    "accounting-stop",
    "accounting-restart",
    "accounting-other",
    "accounting-outdated",
    "accounting-ignored",
    "accounting-delayed",
];

/// The most refusals that are remembered, for each kind of query.
const MAX_REFUSALS: usize = 100_000;

/// An unanswered refresh is tried again after this time, or after the configured `refresh` if that
/// is shorter.
const RETRY: Duration = Duration::from_secs(60);

/// How often the table is searched for rows from RADIUS that this daemon has not fetched itself.
const SEARCH_INTERVAL: Duration = Duration::from_secs(600);

/// The cause of an Access-Request. Each cause has its own rate limit, so that a scan from the
/// Internet keeps no subscriber waiting.
#[derive(Clone, Copy)]
enum Cause {
    Upstream,
    Downstream,
    Refresh,
    /// Only the number of pending requests limits these, since a BNG reports all its subscribers at once.
    Accounting,
}

impl Cause {
    /// This cause may send a request only while fewer than this many are pending. RADIUS has 256
    /// identifiers, and the lower ceilings keep some of them free for upstream misses.
    fn ceiling(self) -> usize {
        match self {
            Self::Upstream => MAX_PENDING,
            Self::Refresh => 192,
            Self::Downstream => 128,
            Self::Accounting => 64,
        }
    }
}

pub(super) struct Radius {
    config: RadiusConfig,
    queries: Queries,
    coa_listener: Option<Listener>,
    accounting: Option<Accounting>,
    /// When to refresh each subscriber's row, with the query that led to the row, and the row's id.
    refreshes: Schedule<Prefix, (Question, Box<str>)>,
    /// The user names that a server has refused: one schedule for queries about B4s, one for
    /// queries about ports.
    refusals: [Schedule<String, ()>; 2],
    /// For each row that has been in the way of an answer, the question that was answered.
    blocked: Schedule<Prefix, Question>,
    limiters: [Limiter; 3],
    sender_limits: SenderLimits,
    started: Instant,
    /// When to look again for rows that saved state or the partner of a pair has brought.
    next_search: Instant,
}

/// The cause of a packet's question.
fn cause_of(question: Question) -> Cause {
    match question {
        Question::Port(..) => Cause::Downstream,
        Question::B4(_) | Question::Prefix(_) => Cause::Upstream,
    }
}

impl Radius {
    pub(super) fn open(config: RadiusConfig, device: &str, reporter: &Reporter) -> Result<Self> {
        reporter.declare(SERVICE, &EVENTS);
        Ok(Self {
            queries: Queries::open(&config)?,
            coa_listener: config.coa_listen.map(Listener::open).transpose()?,
            accounting: (config.accounting_listen)
                .map(|address| Accounting::open(address, config.history.as_deref(), device))
                .transpose()?,
            refreshes: Schedule::new(),
            refusals: [Schedule::new(), Schedule::new()],
            blocked: Schedule::new(),
            limiters: Default::default(),
            sender_limits: SenderLimits::new(),
            started: Instant::now(),
            next_search: Instant::now(),
            config,
        })
    }

    pub(super) fn sockets(&self) -> impl Iterator<Item = &UdpSocket> {
        self.queries
            .sockets()
            .chain(self.coa_listener.iter().map(Listener::socket))
            .chain(self.accounting.iter().filter_map(Accounting::socket))
    }

    /// Takes over the rows that an earlier run of the daemon fetched, and spreads their refreshes.
    pub(super) fn adopt(&mut self, kernel: &mut Kernel, reporter: &mut Reporter) -> Result<()> {
        let mut known = std::mem::replace(&mut self.refreshes, Schedule::new());
        self.schedule_rows(kernel, |subscriber| {
            known.remove(&subscriber).map(|(asked, _)| asked)
        })?;
        self.restore_accounts(kernel, reporter)
    }

    /// Gives a time of refresh to each row from RADIUS that has none. `asked` knows some of their queries.
    fn schedule_rows(
        &mut self,
        kernel: &mut Kernel,
        mut asked: impl FnMut(Prefix) -> Option<Question>,
    ) -> Result<()> {
        self.next_search = Instant::now() + SEARCH_INTERVAL.min(self.config.refresh);
        if kernel.client.device(&kernel.device.name)?.dynamic_rows as usize
            <= self.refreshes.count()
        {
            return Ok(());
        }
        for (row, status) in kernel.client.rows(&kernel.device, None)? {
            let subscriber = row.subscriber();
            if row.is_dynamic() && self.refreshes.get(&subscriber).is_none() {
                let due = Instant::now() + self.config.refresh.mul_f64(rand::random());
                let question =
                    Question::B4(status.softwires.first().copied().unwrap_or(row.ipv6()));
                self.refreshes.set(
                    subscriber,
                    (asked(subscriber).unwrap_or(question), row.label),
                    due,
                );
            }
        }
        Ok(())
    }

    /// Asks for a missing row. Returns whether the row may still come.
    pub(super) fn ask(&mut self, about: Question, reporter: &Reporter) -> bool {
        let is_served = |b4| {
            self.config
                .ipv6
                .iter()
                .any(|prefix| prefix.bits.contains(b4))
        };
        if self.config.servers.is_empty() || matches!(about, Question::B4(b4) if !is_served(b4)) {
            return false;
        }
        let (name, cause) = (user_name(about, &self.config), cause_of(about));
        if self.refusals[cause as usize].get(&name).is_some() {
            reporter.count((SERVICE, "cached-refusal"));
            return false;
        }
        let query = Query {
            about,
            refreshes: None,
        };
        if !self.queries.is_pending(&name) && !self.send(query, cause, reporter) {
            reporter.count((SERVICE, "rate-limited"));
        }
        true
    }

    fn send(&mut self, query: Query, cause: Cause, reporter: &Reporter) -> bool {
        let now = self.started.elapsed().as_nanos() as u64;
        let origin = match query.about {
            Question::B4(b4) => b4.into(),
            Question::Port(ipv4, _) => ipv4.into(),
            Question::Prefix(prefix) => prefix.address(),
        };
        let rate = self.config.query_rate;
        let is_within_rates = |limiter: &Limiter| {
            (query.refreshes.is_some() || self.sender_limits.allow(origin, rate.div_ceil(10)))
                && limiter.allow(now, rate)
        };
        let is_sent = self.queries.count() < cause.ceiling()
            && self
                .limiters
                .get(cause as usize)
                .is_none_or(is_within_rates)
            && self.queries.send(query, &self.config).is_some();
        if is_sent {
            reporter.count((SERVICE, "query"));
        }
        is_sent
    }

    /// Handles the waiting answers, requests and records, and the refreshes that have fallen due.
    pub(super) fn step(&mut self, kernel: &mut Kernel, reporter: &mut Reporter) -> Result<()> {
        for (query, answer) in self.queries.finished(&self.config, reporter) {
            match answer {
                Some(answer) => self.take_answer(kernel, query, &answer, reporter)?,
                None => {
                    if let (Question::Prefix(prefix), Some(accounting)) =
                        (query.about, &mut self.accounting)
                    {
                        accounting.ask_again(prefix);
                    }
                    reporter.log_rarely(
                        Level::Warn,
                        (SERVICE, "timeout"),
                        "no server answers; the rows stay",
                    );
                }
            }
        }
        self.take_records(kernel, reporter)?;
        self.answer_coa_requests(kernel, reporter)?;
        self.refusals
            .iter_mut()
            .for_each(|refusals| refusals.expire(MAX_REFUSALS));
        self.blocked.expire(MAX_REFUSALS);
        if !self.config.servers.is_empty() && self.next_search <= Instant::now() {
            self.schedule_rows(kernel, |_| None)?;
        }

        while let Some((_, subscriber)) = self
            .refreshes
            .first()
            .filter(|(due, _)| *due <= Instant::now())
        {
            let Some((about, id)) = self.refreshes.get(&subscriber).cloned() else {
                break;
            };
            let query = Query {
                about,
                refreshes: Some(subscriber),
            };
            let is_reported = |accounting: &Accounting| accounting.gives_row_of(subscriber);
            if rows::dynamic(kernel, subscriber)?.is_empty() {
                self.refreshes.remove(&subscriber);
            } else if self.config.servers.is_empty()
                || self.accounting.as_ref().is_some_and(is_reported)
            {
                self.refreshes.postpone(subscriber, self.config.refresh);
            } else if self.queries.is_pending(&user_name(about, &self.config))
                || self.send(query, Cause::Refresh, reporter)
            {
                self.refreshes.set(
                    subscriber,
                    (about, id),
                    Instant::now() + RETRY.min(self.config.refresh),
                );
            } else {
                break;
            }
        }
        Ok(())
    }

    fn take_answer(
        &mut self,
        kernel: &mut Kernel,
        query: Query,
        answer: &Packet,
        reporter: &mut Reporter,
    ) -> Result<()> {
        let name = user_name(query.about, &self.config);
        if answer.code == code::ACCESS_REJECT {
            reporter.count((SERVICE, "reject"));
            if let Some(subscriber) = query.refreshes {
                self.remove(kernel, subscriber, "the server rejects it", reporter)?;
            }
        } else if let Err(error) = self.accept(kernel, query, answer, reporter) {
            let (event, message) = (
                (SERVICE, "bad-answer"),
                format!("refused the answer for {name}: {error}"),
            );
            match query.about {
                Question::B4(_) => reporter.log(Level::Warn, event, message),
                Question::Port(..) | Question::Prefix(_) => {
                    reporter.log_rarely(Level::Warn, event, message)
                }
            }
        } else {
            return Ok(());
        }
        self.refusals[cause_of(query.about) as usize].set(
            name,
            (),
            Instant::now() + self.config.refusal_time,
        );
        Ok(())
    }

    fn accept(
        &mut self,
        kernel: &mut Kernel,
        query: Query,
        answer: &Packet,
        reporter: &Reporter,
    ) -> Result<()> {
        let cause = match rows::read(&answer.attributes, &self.config, kernel)? {
            _ if answer.code != code::ACCESS_ACCEPT => {
                "it is neither an Access-Accept nor an Access-Reject"
            }
            None => "it has no Softwire46-Configuration for lw4o6",
            Some(row) if !query.about.is_answered_by(&row) => {
                "its row does not hold what was asked for"
            }
            Some(row) => {
                let mut row = rows::named(row, &answer.attributes)?;
                row.profile = rows::profile(&answer.attributes, kernel)?;
                return self.install(kernel, row, query, answer, reporter);
            }
        };
        Err(Error::Invalid(cause.into()))
    }

    fn install(
        &mut self,
        kernel: &mut Kernel,
        mut row: Row,
        query: Query,
        packet: &Packet,
        reporter: &Reporter,
    ) -> Result<()> {
        let (attributes, is_answer) = (&packet.attributes, packet.code == code::ACCESS_ACCEPT);
        if let Some(accounting) = self.accounting.as_ref().filter(|_| row.label.is_empty()) {
            row.label = accounting.label_for(row.subscriber());
        }
        if let Some(rival) = rows::rival(kernel, &row, query.refreshes)? {
            // The server may have taken these ports from the rival, so the rival is refreshed now.
            // If an Access-Accept has moved this subscriber, its old row is removed too. Otherwise
            // two subscribers that swap ports would each wait for the other's row to go.
            self.refreshes.hurry(rival.subscriber());
            if is_answer {
                let until = Instant::now() + self.config.refusal_time;
                self.blocked.set(rival.subscriber(), query.about, until);
            }
            if let Some(old) = query.refreshes.filter(|_| rival.is_dynamic() && is_answer) {
                self.remove(kernel, old, "the server has given it other ports", reporter)?;
            }
            let (ipv4, ports, owner) = (row.ipv4(), row.ports(), rival.subscriber());
            return Err(Error::Invalid(format!(
                "{ipv4} {ports} overlaps the row of {owner}"
            )));
        }
        let is_new = rows::install(kernel, &row, query.refreshes)?;
        query.refreshes.and_then(|old| self.refreshes.remove(&old));
        if let Some(accounting) = self.accounting.as_mut().filter(|_| is_new) {
            let changed = query.refreshes.into_iter().chain([row.subscriber()]);
            changed.for_each(|subscriber| accounting.forget_row(subscriber));
        }
        query
            .refreshes
            .filter(|_| is_new)
            .into_iter()
            .for_each(|old| self.unblock(old));
        let timeout = attributes.integer(attribute::SESSION_TIMEOUT);
        self.note_row(&row, query.about, timeout, is_new, reporter);
        Ok(())
    }

    /// Counts a row that is in the table now, and schedules its refresh.
    fn note_row(
        &mut self,
        row: &Row,
        about: Question,
        timeout: Option<u32>,
        is_new: bool,
        reporter: &Reporter,
    ) {
        reporter.count((SERVICE, if is_new { "row-added" } else { "row-confirmed" }));
        let timeout = timeout.filter(|&seconds| seconds != 0);
        let lifetime = timeout.map_or(self.config.refresh, |seconds| {
            Duration::from_secs(seconds.into())
        });
        // The jitter keeps rows that came together from falling due together for ever.
        let due = Instant::now() + lifetime.mul_f64(rand::random_range(0.9..1.0));
        // The kernel has taken the row, so any other subscriber here was removed by a command.
        self.refreshes.remove_overlapping(row.subscriber());
        self.refreshes
            .set(row.subscriber(), (about, row.label.clone()), due);
    }

    /// Lets a question be asked again, now that the row which was in the way of its answer has gone.
    fn unblock(&mut self, rival: Prefix) {
        let Some(about) = self.blocked.remove(&rival) else {
            return;
        };
        self.refusals[cause_of(about) as usize].remove(&user_name(about, &self.config));
        if let (Question::Prefix(prefix), Some(accounting)) = (about, &mut self.accounting) {
            accounting.ask_again(prefix);
        }
    }

    fn remove(
        &mut self,
        kernel: &mut Kernel,
        subscriber: Prefix,
        why: &str,
        reporter: &Reporter,
    ) -> Result<()> {
        let rows = rows::dynamic(kernel, subscriber)?;
        rows::remove(kernel, &rows)?;
        self.refreshes.remove(&subscriber);
        self.unblock(subscriber);
        self.accounting
            .iter_mut()
            .for_each(|accounting| accounting.forget_row(subscriber));
        reporter.log(
            Level::Info,
            (SERVICE, "row-removed"),
            format!("removed {subscriber}: {why}"),
        );
        Ok(())
    }
}
