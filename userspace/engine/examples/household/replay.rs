// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Sends the packets of flows through the engine, and counts the flows that it refuses.

use std::collections::HashMap;
use std::net::SocketAddrV4;

use sdaftr_engine::counters::Reason;
use sdaftr_engine::nat::Walk;
use sdaftr_engine::packet::tcp::{ACK, FIN, RST, SYN};
use sdaftr_engine::packet::Protocol;

use crate::model::{Flow, Kind};
use crate::rig::{b4, source_of, Content, Rig};

/// The module walks through all timers this often.
const SECONDS_PER_WALK: u32 = 2;

/// A UDP flow's packets in between would change no timer that matters.
const SECONDS_PER_DATAGRAM: usize = 60;

#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub flows: u32,
    pub refused: u32,
}

#[derive(Default)]
pub struct Outcome {
    pub tcp: Tally,
    pub udp: Tally,
    /// The pool's blocks that all homes held, for each second.
    pub blocks: Vec<u32>,
}

#[derive(Clone, Copy)]
enum Step {
    Open,
    Datagram,
    End,
}

/// Runs for `seconds`, and counts from `warm_up` on. A refused flow is not tried again.
pub fn replay(rig: &Rig, flows: &[Flow], warm_up: u32, seconds: u32) -> Outcome {
    let (mut outcome, mut outsides) = (Outcome::default(), vec![None; flows.len()]);
    let mut closed_at = HashMap::new();
    for (now, steps) in (0..).zip(schedule(flows, seconds)) {
        rig.seconds.set(rig.seconds.get() + 1);
        if now % SECONDS_PER_WALK == 0 {
            rig.walk(Walk::expire);
        }
        for (number, step) in steps {
            let flow = &flows[number];
            match (step, outsides[number]) {
                (Step::Open, _) => {
                    outsides[number] = open(rig, flow);
                    let tally = match flow.kind {
                        Kind::Udp => &mut outcome.udp,
                        _ => &mut outcome.tcp,
                    };
                    tally.flows += u32::from(now >= warm_up);
                    tally.refused += u32::from(now >= warm_up && outsides[number].is_none());
                    let closed = outsides[number].filter(|_| flow.kind != Kind::Udp);
                    if let Some(closed) = closed.and_then(|end| closed_at.get(&(end, flow.remote)))
                    {
                        let is_over = now - closed >= rig.settings.tcp_closing_timeout;
                        assert!(is_over, "the server may still be in TIME-WAIT");
                    }
                }
                (_, None) => {}
                (Step::Datagram, Some(outside)) => Open { rig, flow, outside }.exchange(),
                (Step::End, Some(outside)) => {
                    Open { rig, flow, outside }.end();
                    if flow.kind == Kind::Closed {
                        closed_at.insert((outside, flow.remote), now);
                    }
                }
            }
        }
        outcome
            .blocks
            .extend((now >= warm_up).then(|| rig.nat.pool.blocks()));
    }
    outcome
}

/// For each second, the numbers of the flows that send and what they do.
fn schedule(flows: &[Flow], seconds: u32) -> Vec<Vec<(usize, Step)>> {
    let mut schedule = vec![Vec::new(); seconds as usize];
    for (number, flow) in flows.iter().enumerate() {
        let mut plan = |second: u32, step| {
            if let Some(steps) = schedule.get_mut(second as usize) {
                steps.push((number, step));
            }
        };
        plan(flow.start, Step::Open);
        if flow.kind == Kind::Udp {
            let seconds = (flow.start..flow.end).step_by(SECONDS_PER_DATAGRAM);
            (seconds.skip(1)).for_each(|second| plan(second, Step::Datagram));
        }
        if flow.end != flow.start {
            plan(flow.end, Step::End);
        }
    }
    schedule
}

/// Starts a flow, and returns its outside end unless the NAT has no port for it.
fn open(rig: &Rig, flow: &Flow) -> Option<SocketAddrV4> {
    let first = match flow.kind {
        Kind::Udp => Content::new(Protocol::Udp),
        _ => Content::segment(SYN, 0, 0),
    };
    let outside = match rig.up(b4(flow.home, 1), first.up(flow.inside, flow.remote)) {
        Ok(bytes) => source_of(&bytes),
        Err(Reason::NoFreePort) => return None,
        Err(reason) => panic!("a flow was refused as {reason:?}"),
    };
    let open = Open { rig, flow, outside };
    match flow.kind {
        Kind::Udp => open.receive(&first),
        Kind::Unanswered => {}
        Kind::Closed | Kind::Reset => {
            open.receive(&Content::segment(SYN | ACK, 0, 1));
            open.send(&Content::segment(ACK, 1, 1));
        }
    }
    Some(outside)
}

/// A flow that has a port. Each of its packets must pass.
struct Open<'a> {
    rig: &'a Rig,
    flow: &'a Flow,
    outside: SocketAddrV4,
}

impl Open<'_> {
    fn exchange(&self) {
        let datagram = Content::new(Protocol::Udp);
        self.send(&datagram);
        self.receive(&datagram);
    }

    fn end(&self) {
        match self.flow.kind {
            Kind::Udp => self.exchange(),
            Kind::Unanswered => self.send(&Content::segment(SYN, 0, 0)),
            Kind::Reset => self.send(&Content::segment(RST, 1, 0)),
            Kind::Closed => {
                self.receive(&Content::segment(FIN | ACK, 1, 1));
                self.send(&Content::segment(FIN | ACK, 1, 2));
                self.receive(&Content::segment(ACK, 2, 2));
            }
        }
    }

    fn send(&self, content: &Content) {
        let Flow {
            home,
            inside,
            remote,
            ..
        } = *self.flow;
        let sent = self.rig.up(b4(home, 1), content.up(inside, remote));
        assert_eq!(sent.map(|bytes| source_of(&bytes)), Ok(self.outside));
    }

    fn receive(&self, content: &Content) {
        let received = self.rig.down(content.down(self.flow.remote, self.outside));
        assert_eq!(received.map(|(b4, _)| b4), Ok(b4(self.flow.home, 1)));
    }
}
