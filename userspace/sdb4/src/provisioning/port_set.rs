// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The job that asks the AFTR by PCP for the B4's address and ports (RFC 7753, section 5.2).

use std::net::{Ipv4Addr, UdpSocket};
use std::time::{Duration, Instant};

use sdaftr_engine::address::is_routable;
use sdaftr_engine::packet::transport::PCP_PORT;
use sdaftr_engine::ports::{Form, PortSet, Run};
use sdaftr_protocols::pcp::{Discovery, OwnPorts};

use super::exchange::jittered;
use crate::job::Control;
use sdaftr_common::netlink::tunnel::Ends;
use sdaftr_common::sockets::BUFFER_LEN;

/// The seconds that each try of a request waits.
const TRIES: [u64; 3] = [1, 2, 4];

/// The bounds of the pause after an attempt. Most AFTRs never answer, so the pause grows long.
const MIN_PAUSE: Duration = Duration::from_secs(2);
const MAX_PAUSE: Duration = Duration::from_secs(1024);

/// Each run takes a request. Of a set with more runs, only the first is used.
const MAX_RUNS: usize = 1024;

/// After this many requests, the others keep to [`PACE`], which an AFTR's rate limit allows.
const BURST: usize = 64;
const PACE: Duration = Duration::from_millis(25);

/// What the AFTR has said.
#[derive(Clone, Copy)]
pub(crate) struct Granted {
    pub(crate) address: Ipv4Addr,
    pub(crate) ports: PortSet,
    pub(crate) next_check: Instant,
    pub(crate) end: Instant,
}

/// Asks again and again. The news is `None` when the AFTR has refused.
pub(crate) fn run(ends: Ends, control: &Control<Option<Granted>>) -> Option<()> {
    let (nonce, mut pause) = (rand::random(), MIN_PAUSE);
    loop {
        let answer = discover(ends, nonce, control);
        answer.into_iter().for_each(|granted| control.tell(granted));
        let next_check = answer.flatten().map(|granted| granted.next_check);
        control.rest_until(next_check.unwrap_or_else(|| Instant::now() + jittered(pause)))?;
        pause = next_check.map_or(MAX_PAUSE.min(pause * 2), |_| MIN_PAUSE);
    }
}

/// Asks for one run after the other. `None` if the AFTR does not answer.
fn discover(
    ends: Ends,
    nonce: [u8; 12],
    control: &Control<Option<Granted>>,
) -> Option<Option<Granted>> {
    let (start, socket) = (Instant::now(), UdpSocket::bind((ends.local, 0)).ok()?);
    socket.connect((ends.remote, PCP_PORT)).ok()?;
    let ask = |lowest| {
        ask(
            &socket,
            Discovery {
                b4: ends.local,
                nonce,
                lowest,
            },
            control,
        )
    };
    let Some(first) = ask(1)?.filter(|first| is_routable(first.address)) else {
        return Some(None);
    };
    let mut runs = vec![first.run];
    while let Some(lowest) = runs
        .last()?
        .last
        .checked_add(1)
        .filter(|_| runs.len() <= MAX_RUNS)
    {
        if runs.len() > BURST {
            std::thread::sleep(PACE);
        }
        match ask(lowest)?.filter(|next| next.address == first.address) {
            Some(next) => runs.push(next.run),
            None => break,
        }
    }
    let lifetime = Duration::from_secs(first.lifetime.into()).max(2 * MIN_PAUSE);
    Some(Some(Granted {
        address: first.address,
        ports: set_of(&runs)?,
        next_check: start + jittered(lifetime / 2),
        end: start + lifetime,
    }))
}

fn ask(
    socket: &UdpSocket,
    request: Discovery,
    control: &Control<Option<Granted>>,
) -> Option<Option<OwnPorts>> {
    let mut buffer = [0; BUFFER_LEN];
    TRIES.into_iter().find_map(|seconds| {
        control.go_on()?;
        socket.send(&request.write()).ok()?;
        let deadline = Instant::now() + jittered(Duration::from_secs(seconds));
        loop {
            socket
                .set_read_timeout(Some(deadline.checked_duration_since(Instant::now())?))
                .ok()?;
            let len = socket.recv(&mut buffer).ok()?;
            if let Some(answer) = request.read_response(&buffer[..len]) {
                return Some(answer);
            }
        }
    })
}

/// The PSID or the mask that has exactly these runs, or else the widest of them. PCP cannot name
/// port 0, so a run from port 1 stands for one from port 0.
fn set_of(runs: &[Run]) -> Option<PortSet> {
    let from_zero = |run: &Run| Run {
        first: if run.first == 1 && run.last % 2 == 1 {
            0
        } else {
            run.first
        },
        ..*run
    };
    let runs: Vec<_> = runs.iter().map(from_zero).collect();
    let member = runs.first()?.first;
    let ends = runs.iter().flat_map(|run| [run.first, run.last]);
    let mask = !ends.fold(0, |free, port| free | (port ^ member));
    let psid = Form::Psid {
        psid: (member & mask)
            .checked_shr(mask.trailing_zeros())
            .unwrap_or(0),
        length: mask.count_ones() as u8,
        offset: mask.leading_zeros() as u8,
    };
    let mut sets = [
        psid,
        Form::Mask {
            mask,
            value: member & mask,
        },
    ]
    .into_iter()
    .flat_map(PortSet::new);
    let exact = sets.find(|set| runs.len() > 1 && set.shape().runs().eq(runs.iter().copied()));
    // Rows that touch are one range to the AFTR's messages too.
    let joined = runs.chunk_by(|a, b| a.last + 1 == b.first);
    let joined = joined.map(|runs| Run {
        last: runs[runs.len() - 1].last,
        ..runs[0]
    });
    exact.or(joined
        .max_by_key(|run| (run.width(), !run.first))
        .map(Into::into))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::ports;

    #[test]
    fn a_set_is_found_again_from_its_runs() {
        for text in [
            "1000-1999",
            "0-65535",
            "psid=52/8/6",
            "psid=0/4/4",
            "mask=0x4aa0/0x4220",
            "mask=0x4aa0/0",
        ] {
            let runs = ports(text).shape().runs().map(|run| Run {
                first: run.first.max(1),
                ..run
            });
            assert_eq!(
                set_of(&runs.collect::<Vec<_>>()),
                Some(ports(text)),
                "{text}"
            );
        }
    }

    #[test]
    fn of_unrelated_runs_the_widest_is_taken() {
        let runs = [(100, 199), (1000, 1099), (1100, 1149), (3000, 3120)]
            .map(|(first, last)| Run { first, last });
        assert_eq!(set_of(&runs), Some(ports("1000-1149")));
    }
}
