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
use crate::provisioning::exchange::jittered;
use crate::status::{Fact, Source};
use sdaftr_common::sockets::{open_raw, send_raw, BUFFER_LEN};

pub(crate) const PROTOCOLS: [Protocol; 2] = [Protocol::Tcp, Protocol::Udp];

/// The time from an answered probe to the next: an hour, give or take 900 seconds.
const PROBE_SECONDS: std::ops::RangeInclusive<u64> = 2700..=4500;

const FIRST_RETRY: Duration = Duration::from_secs(1);
const MAX_RETRY: Duration = Duration::from_secs(300);

/// What a message has brought about.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Effect {
    Accepted,
    /// The message does not agree with the provisioned ports.
    Contradiction,
    /// The message's range is too narrow to act on, but may be a run of a set that DHCP would now
    /// give.
    Doubt,
}

#[derive(Clone, Copy)]
struct Learning {
    told: Option<(Run, Source)>,
    /// The IPv4 identifier of the probes that await an answer, which a forger would have to guess.
    identifier: Option<u16>,
    next_probe: Instant,
    retry: Duration,
}

/// Learns the ports of one public address, for TCP and for UDP.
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

    /// Puts off the probes while there is no way to the AFTR.
    pub(crate) fn postpone(&mut self) {
        self.each
            .iter_mut()
            .for_each(|learning| learning.next_probe = Instant::now() + FIRST_RETRY);
    }

    pub(crate) fn next_probe(&self) -> Instant {
        self.each[0].next_probe.min(self.each[1].next_probe)
    }

    /// The provisioned set, if it is a PSID or a mask. No message can describe those, so none
    /// replaces them.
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

    /// Gives `send` each probe that is due. Returns whether the AFTR has just been silent for long enough
    /// that its address is in doubt.
    pub(crate) fn send_due_probes(&mut self, mut send: impl FnMut(Protocol, &[u8])) -> bool {
        let mut is_silent = false;
        for (learning, protocol) in self.each.iter_mut().zip(PROTOCOLS) {
            if learning.next_probe <= Instant::now() {
                // The identifier is never 0, since the kernel would replace that.
                let identifier = *learning
                    .identifier
                    .get_or_insert(rand::random_range(1..=u16::MAX));
                send(
                    protocol,
                    &probe(self.address, protocol, identifier).unwrap_or_default(),
                );
                learning.next_probe = Instant::now() + jittered(learning.retry);
                learning.retry = MAX_RETRY.min(learning.retry * 2);
                is_silent |= learning.retry == FIRST_RETRY * 16;
            }
        }
        is_silent
    }

    /// Acts on a message, if it is about a packet that this CPE has sent. For all but probes,
    /// `is_tracked` tells that from connection tracking.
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
        // The runs of a PSID or a mask can be narrow. So a narrow range may confirm such a set, but
        // never becomes the set.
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

pub(crate) fn send_probe(tunnel: u32, protocol: Protocol, probe: &[u8]) {
    log::debug!("probing for the ports of {protocol:?}");
    if let Err(error) = send_raw(probe, AFTR_IPV4, tunnel) {
        log::warn!("cannot send a probe: {error}");
    }
}

/// A socket for the ICMP that comes through the tunnel, and no other.
pub(crate) fn open_listener(tunnel: u32) -> io::Result<Socket> {
    let socket = open_raw(nix::libc::IPPROTO_ICMP, tunnel)?;
    // Until the socket was bound, it heard every interface. Those packets are discarded.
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

#[cfg(test)]
mod tests {
    use std::net::SocketAddrV4;

    use super::*;
    use crate::fixtures::{given, ports, PUBLIC};

    /// "Port restricted" about a TCP packet from this port, which is 0 in a probe.
    fn refusal(port: u16, first: u16, last: u16) -> Refusal {
        Refusal {
            ports: Some(Run { first, last }),
            protocol: Protocol::Tcp,
            source: SocketAddrV4::new(PUBLIC, port),
            destination: SocketAddrV4::new(AFTR_IPV4, port),
            identifier: 0,
        }
    }

    fn sets(learner: &Learner) -> [Option<PortSet>; 2] {
        learner.sets().map(|set| set.map(|fact| fact.value))
    }

    /// The protocol and the IPv4 identifier of each probe that is due.
    fn due_probes(learner: &mut Learner) -> Vec<(Protocol, u16)> {
        let mut sent = Vec::new();
        learner.send_due_probes(|protocol, probe| {
            sent.push((protocol, u16::from_be_bytes([probe[4], probe[5]])))
        });
        sent
    }

    #[test]
    fn only_the_answer_to_its_own_probe_gives_the_ports() {
        let mut learner = Learner::new(PUBLIC, None);
        let [(Protocol::Tcp, identifier), (Protocol::Udp, _)] = due_probes(&mut learner)[..] else {
            panic!("each protocol needs a probe");
        };
        assert_eq!(due_probes(&mut learner), []);
        let answer = |identifier| Refusal {
            identifier,
            ..refusal(0, 1024, 2047)
        };
        assert_eq!(learner.hear(&answer(!identifier), || true), None);
        assert_eq!(sets(&learner), [None, None]);
        assert_eq!(
            learner.hear(&answer(identifier), || false),
            Some(Effect::Accepted)
        );
        assert_eq!(sets(&learner), [Some(ports("1024-2047")), None]);
        assert!(learner.each[0].next_probe > Instant::now() + Duration::from_secs(2600));
        assert_eq!(learner.hear(&answer(identifier), || true), None);
    }

    #[test]
    fn a_message_about_a_real_connection_replaces_a_provisioned_range() {
        let mut learner = Learner::new(PUBLIC, Some(given(ports("1024-2047"))));
        assert_eq!(learner.hear(&refusal(1500, 4096, 5119), || false), None);
        assert_eq!(
            learner.hear(&refusal(1500, 4096, 5119), || true),
            Some(Effect::Accepted)
        );
        assert_eq!(
            sets(&learner),
            ["4096-5119", "1024-2047"].map(|set| Some(ports(set)))
        );
        assert_eq!(learner.last_told, Protocol::Tcp);
    }

    #[test]
    fn a_narrow_range_is_not_believed() {
        let mut learner = Learner::new(PUBLIC, None);
        assert_eq!(
            learner.hear(&refusal(80, 1024, 1027), || true),
            Some(Effect::Doubt)
        );
        assert_eq!(sets(&learner), [None, None]);
    }

    #[test]
    fn a_message_confirms_or_contradicts_a_psid_but_never_replaces_it() {
        let psid = ports("psid=1/8/6");
        let mut learner = Learner::new(PUBLIC, Some(given(psid)));
        assert_eq!(
            learner.hear(&refusal(80, 1028, 1031), || true),
            Some(Effect::Accepted)
        );
        assert_eq!(
            learner.hear(&refusal(80, 1032, 1035), || true),
            Some(Effect::Contradiction)
        );
        assert_eq!(sets(&learner), [Some(psid); 2]);
    }
}
