// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A trace foretells what the packet then meets, and changes nothing.

mod rig;

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, SocketAddrV4};

use rig::{b4, private, row, Content, Rig, SERVER, SHARED};
use sdaftr_engine::nat::listing;
use sdaftr_engine::packet::tcp::{ACK, SYN};
use sdaftr_engine::packet::Protocol;
use sdaftr_engine::ports::Run;
use sdaftr_engine::table::Key;
use sdaftr_engine::verdict::trace::Description;

const POOLED: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 128);

fn state(rig: &Rig) -> impl PartialEq + std::fmt::Debug {
    let rows: Vec<_> = rig.with_context(|cx| {
        let rows = cx.table.rows_from(Key::default());
        rows.map(|row| {
            (
                row.has_state(),
                row.has_public_source(),
                listing::report_row(cx, row),
            )
        })
        .collect()
    });
    (
        rig.mappings(),
        rig.notices.borrow().len(),
        rig.nat.sessions(),
        rig.nat.pool.blocks(),
        rows,
    )
}

#[test]
fn a_trace_agrees_with_the_packet() {
    let ports = |first| {
        Run {
            first,
            last: first + 5,
        }
        .into()
    };
    let mut rig = Rig::new(
        1,
        &[row(0, SHARED, ports(2000)), row(1, SHARED, ports(2006))],
    );
    rig.add_pool(POOLED, 32);
    (
        rig.settings.block_size,
        rig.settings.max_mappings,
        rig.settings.mapping_rate,
    ) = (30_000, 7, 2);
    rig.settings.migrate_interval = 20;
    let (mut rng, mut seen) = (fastrand::Rng::with_seed(1), BTreeSet::new());
    for _ in 0..3000 {
        let flags = rng.choice([SYN, ACK]).unwrap();
        let content = [Content::new(Protocol::Udp), Content::segment(flags, 1, 1)];
        let content = &content[rng.usize(..2)];
        let public = SocketAddrV4::new(SHARED, rng.u16(2000..2013));
        let from =
            (rng.u8(..4) != 0).then(|| b4(rng.u16(..5), if rng.u8(..50) == 0 { 2 } else { 1 }));
        let near = if from.is_some() && rng.u8(..4) != 0 {
            private(rng.u16(5000..5020))
        } else {
            public
        };
        let (source, destination) = if from.is_some() {
            (near, SERVER)
        } else {
            (SERVER, near)
        };
        let described = Description {
            b4: from,
            aftr: None,
            protocol: content.protocol.number(),
            source,
            destination,
            length: 64,
            ttl: 64,
            dont_fragment: true,
            control: flags,
        };

        let before = state(&rig);
        let (reason, translated, to) = rig.with_context(|cx| {
            let outcome = described.trace(cx, &sdaftr_engine::verdict::trace::OpenNetwork);
            (
                outcome.reason,
                outcome.translated,
                outcome.tunnel.map(|tunnel| tunnel.b4),
            )
        });
        assert_eq!(state(&rig), before);
        match from.map(|from| rig.send(from, content, near)) {
            None => assert_eq!(
                rig.down(content.down(SERVER, near)).map(|sent| sent.0),
                to.ok_or_else(|| reason.unwrap())
            ),
            Some(Ok(source)) if translated.is_some_and(|end| end.port() == 0) => {
                assert!([*source.ip(), Ipv4Addr::UNSPECIFIED].contains(translated.unwrap().ip()));
            }
            Some(sent) => assert_eq!(sent, reason.map_or(Ok(translated.unwrap_or(near)), Err)),
        }
        seen.extend(reason.map(|reason| reason.name()));
        if rng.u8(..40) == 0 {
            rig.wait(rng.choice([1, 5, 5, 400]).unwrap());
        }
    }
    for reason in [
        "mapping-rate",
        "mapping-quota",
        "no-free-port",
        "no-free-block",
        "softwire-limit",
        "no-mapping",
    ] {
        assert!(seen.contains(reason), "{seen:?}");
    }
}
