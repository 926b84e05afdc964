// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The job that asks DHCPv6 for the B4's options, and DNS for the AFTR's address.

use std::net::{Ipv6Addr, SocketAddrV6};
use std::time::{Duration, Instant};

use sdaftr_protocols::dhcp6::{self, Information};
use sdaftr_protocols::map::Version;

use super::exchange::{jittered, Exchange};
use super::resolver;
use crate::config::Aftr;
use crate::job::Control;

/// The seconds until the options are asked for again (RFC 8415, sections 7.6 and 21.23).
const USUAL_REFRESH: u32 = 86_400;
const MIN_REFRESH: u32 = 600;

/// Without an AFTR there is no IPv4, so the pauses stay shorter than RFC 8415's hour.
const MAX_PAUSE: Duration = Duration::from_secs(120);

#[derive(Clone, PartialEq)]
pub(crate) struct Task {
    pub(crate) wan: u32,
    /// The address from which DHCPv6 is asked. `None` leaves DHCPv6 out.
    pub(crate) link_local: Option<Ipv6Addr>,
    pub(crate) duid: Vec<u8>,
    pub(crate) configured: Option<Aftr>,
    pub(crate) map_version: Version,
}

#[derive(Clone)]
pub(crate) struct Discovered {
    pub(crate) information: Option<Information>,
    /// The AFTR's name, with its addresses.
    pub(crate) resolved: Option<(String, Vec<Ipv6Addr>)>,
    pub(crate) next_check: Instant,
}

/// Asks again and again. What was `known` stays until a server says otherwise.
pub(crate) fn run(
    task: Task,
    known: Option<Discovered>,
    control: &Control<Discovered>,
) -> Option<()> {
    let (mut information, mut resolved) = known
        .map(|known| (known.information, known.resolved))
        .unwrap_or_default();
    let mut pause = Duration::from_secs(1);
    loop {
        let answer = task.link_local.and_then(|from| ask(&task, from, control));
        log::debug!("DHCPv6: the answer is {answer:?}");
        for (code, cause) in answer.iter().flat_map(|answer| &answer.discarded) {
            log::warn!("DHCPv6: discarded option {code}: {cause}");
        }
        let mut is_complete = answer.is_some() || task.link_local.is_none();
        information = answer.or(information);
        let given = information.clone().unwrap_or_default();
        let name = match &task.configured {
            Some(Aftr::Name(name)) => Some(name.clone()),
            None if given.aftr.is_none() => given.aftr_name,
            _ => None,
        };
        resolved = name.map(|name| {
            let addresses = resolver::resolve(&name, &given.resolvers, task.wan);
            is_complete &= !addresses.is_empty();
            let old = resolved
                .take()
                .filter(|(old, _)| *old == name && addresses.is_empty());
            old.unwrap_or((name, addresses))
        });

        let has_address = given.aftr.is_some() || !given.map_domains.is_empty();
        let has_aftr = task.configured.is_some() || has_address || resolved.is_some();
        let refresh = given.refresh.unwrap_or(USUAL_REFRESH).max(MIN_REFRESH);
        let longest = given
            .longest_wait
            .map_or(MAX_PAUSE, |seconds| Duration::from_secs(seconds.into()));
        let rest;
        (rest, pause) = match is_complete && has_aftr {
            true => (Duration::from_secs(refresh.into()), Duration::from_secs(1)),
            false => (jittered(pause), longest.min(pause * 2)),
        };
        let next_check = Instant::now() + rest;
        control.tell(Discovered {
            information: information.clone(),
            resolved: resolved.clone(),
            next_check,
        });
        control.rest_until(next_check)?;
    }
}

fn ask(task: &Task, from: Ipv6Addr, control: &Control<Discovered>) -> Option<Information> {
    let exchange = Exchange::open(SocketAddrV6::new(from, dhcp6::CLIENT_PORT, 0, 0), task.wan);
    let exchange = exchange
        .inspect_err(|error| log::warn!("DHCPv6: {error}"))
        .ok()?;
    let (transaction, start) = (rand::random(), Instant::now());
    let servers = SocketAddrV6::new(dhcp6::ALL_SERVERS, dhcp6::SERVER_PORT, 0, 0);
    [1, 2].into_iter().find_map(|seconds| {
        control.go_on()?;
        let elapsed = (start.elapsed().as_millis() / 10) as u16;
        exchange
            .send(
                servers,
                &dhcp6::information_request(transaction, &task.duid, elapsed),
            )
            .ok()?;
        exchange.receive(
            &[dhcp6::CLIENT_PORT],
            jittered(Duration::from_secs(seconds)),
            |_, reply| Information::read(reply, transaction, &task.duid, task.map_version),
        )
    })
}
