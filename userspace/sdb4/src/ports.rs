// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Learns the ports from the AFTR (draft-penno-softwire-sdnat, sections 2.2 and 5.3).

use std::io::{self, Read};
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use sdaftr_engine::address::AFTR_IPV4;
use sdaftr_engine::packet::Protocol;
use sdaftr_engine::ports::{Form, PortSet, Run};
use sdaftr_protocols::restricted::{probe, Refusal, MIN_WIDTH};
use socket2::Socket;

use crate::job::{Control, Event};
use crate::log;
use crate::provisioning::exchange::jittered;
use crate::status::{Fact, Source};
use sdaftr_common::sockets::{open_raw, send_raw, BUFFER_LEN};

pub(crate) const PROTOCOLS: [Protocol; 2] = [Protocol::Tcp, Protocol::Udp];

/// An hour, give or take 900 seconds.
const PROBE_SECONDS: std::ops::RangeInclusive<u64> = 2700..=4500;

const FIRST_RETRY: Duration = Duration::from_secs(1);
const MAX_RETRY: Duration = Duration::from_secs(300);

/// What a message has brought about.
#[derive(PartialEq, Eq)]
pub(crate) enum Effect {
    Accepted,
    /// It does not agree with what we were provisioned with.
    Contradiction,
    /// It is too narrow to act on, but may be a run of a set that DHCP would now give.
    Doubt,
}

#[derive(Clone, Copy)]
struct Learning {
    told: Option<(Run, Source)>,
    /// That of the probes that await an answer, which a forger would have to guess.
    identifier: Option<u16>,
    next_probe: Instant,
    retry: Duration,
}

/// The ports of one public address.
pub(crate) struct Learner {
    pub(crate) address: Ipv4Addr,
    pub(crate) given: Option<Fact<PortSet>>,
    each: [Learning; 2],
    /// The protocol whose range changed last.
    pub(crate) last_told: Protocol,
}

impl Learner {
    pub(crate) fn new(address: Ipv4Addr, given: Option<Fact<PortSet>>) -> Self {
        let learning = Learning {
            told: None,
            identifier: None,
            next_probe: Instant::now(),
            retry: FIRST_RETRY,
        };
        Self {
            address,
            given,
            each: [learning; 2],
            last_told: Protocol::Udp,
        }
    }

    pub(crate) fn hurry(&mut self) {
        for learning in &mut self.each {
            (learning.next_probe, learning.retry) = (Instant::now(), FIRST_RETRY);
        }
    }

    /// For while there is no way to the AFTR.
    pub(crate) fn postpone(&mut self) {
        self.each
            .iter_mut()
            .for_each(|learning| learning.next_probe = Instant::now() + FIRST_RETRY);
    }

    pub(crate) fn next_probe(&self) -> Instant {
        self.each[0].next_probe.min(self.each[1].next_probe)
    }

    /// A PSID or a mask, which no message can describe.
    fn fixed(&self) -> Option<Fact<PortSet>> {
        self.given
            .filter(|given| matches!(given.value.form(), Form::Psid { .. } | Form::Mask { .. }))
    }

    /// The sets of [`PROTOCOLS`], where they are known.
    pub(crate) fn sets(&self) -> [Option<Fact<PortSet>>; 2] {
        self.each.map(|learning| {
            let told = learning
                .told
                .map(|(run, source)| Fact::new(run.into(), source, None));
            let fact = self.fixed().or(told).or(self.given)?;
            Some(Fact {
                next_check: Some(learning.next_probe),
                ..fact
            })
        })
    }

    /// Returns whether the AFTR has just been silent for long enough to doubt its address.
    pub(crate) fn send_due_probes(&mut self, tunnel: u32) -> bool {
        let mut is_silent = false;
        for (learning, protocol) in self.each.iter_mut().zip(PROTOCOLS) {
            if learning.next_probe <= Instant::now() {
                // The kernel would fill in an identifier of 0.
                let identifier = *learning
                    .identifier
                    .get_or_insert(rand::random_range(1..=u16::MAX));
                if let Err(error) = send_raw(
                    &probe(self.address, protocol, identifier).unwrap_or_default(),
                    AFTR_IPV4,
                    tunnel,
                ) {
                    log(format!("cannot send a probe: {error}"));
                }
                learning.next_probe = Instant::now() + jittered(learning.retry);
                learning.retry = MAX_RETRY.min(learning.retry * 2);
                is_silent |= learning.retry == FIRST_RETRY * 16;
            }
        }
        is_silent
    }

    /// Acts on a message, if it is about a packet of ours. `is_tracked` knows that of all but probes.
    pub(crate) fn hear(
        &mut self,
        message: &Refusal,
        is_tracked: impl FnOnce() -> bool,
    ) -> Option<Effect> {
        let fixed = self.fixed();
        let learning = &mut self.each[PROTOCOLS
            .iter()
            .position(|&protocol| protocol == message.protocol)?];
        let is_probe = message.is_about_a_probe();
        let is_ours = *message.source.ip() == self.address
            && if is_probe {
                learning.identifier == Some(message.identifier)
            } else {
                is_tracked()
            };
        is_ours.then_some(())?;
        let Some(run) = message.ports else {
            return Some(Effect::Contradiction);
        };
        if fixed
            .is_some_and(|set| !(run.first..=run.last).all(|port| set.value.shape().contains(port)))
        {
            return Some(Effect::Contradiction);
        }
        // A set's runs can be narrow. Such a message may confirm the set, but never gives the ports.
        if fixed.is_none() && run.width() < MIN_WIDTH {
            return Some(Effect::Doubt);
        } else if fixed.is_none() && learning.told.is_none_or(|(old, _)| old != run) {
            self.last_told = message.protocol;
        }
        learning.told = Some((
            run,
            if is_probe {
                Source::Probe
            } else {
                Source::Message
            },
        ));
        if is_probe {
            learning.next_probe =
                Instant::now() + Duration::from_secs(rand::random_range(PROBE_SECONDS));
            (learning.identifier, learning.retry) = (None, FIRST_RETRY);
        }
        Some(Effect::Accepted)
    }
}

/// A socket for the ICMP that comes through the tunnel, and no other.
pub(crate) fn open_listener(tunnel: u32) -> io::Result<Socket> {
    let socket = open_raw(nix::libc::IPPROTO_ICMP, tunnel)?;
    // Until it was bound, it heard every interface.
    socket.set_nonblocking(true)?;
    while (&socket).read(&mut [0]).is_ok() {}
    socket.set_nonblocking(false)?;
    socket
        .set_read_timeout(Some(Duration::from_secs(5)))
        .map(|()| socket)
}

/// The job that passes the AFTR's messages on.
pub(crate) fn listen(mut socket: Socket, icmp_type: u8, control: &Control<()>) -> Option<()> {
    let mut buffer = [0; BUFFER_LEN];
    loop {
        let len = socket.read(&mut buffer).unwrap_or(0);
        control.go_on()?;
        let message = Refusal::read(&buffer[..len], icmp_type);
        if message.is_some()
            || buffer[..len].get(usize::from(buffer[0] & 0xf) * 4) == Some(&icmp_type)
        {
            let _ = control.events.try_send(Event::Message(message));
        }
    }
}
