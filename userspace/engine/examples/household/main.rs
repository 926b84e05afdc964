// SPDX-License-Identifier: GPL-2.0 OR MIT

//! household [SEED]: prints the share of a busy household's new flows that the NAT refuses, for each
//! size of port set. `docs/sizing.md` has the results.
//!
//! `model` makes up the flows, and `replay` sends their packets through the engine on a simulated clock.

mod model;
mod replay;
#[path = "../../tests/rig/mod.rs"]
mod rig;

use model::Flow;
use replay::{replay, Outcome, Tally};
use rig::{Rig, SHARED};
use sdaftr_engine::ports::{Run, FIRST_USER_PORT, USER_PORTS};
use sdaftr_engine::settings::Settings;

const HOMES: u16 = 4;

/// Longer than any timeout that ends a mapping of the model.
const WARM_UP: u32 = 600;
const SECONDS: u32 = WARM_UP + 3600;

const SET_SIZES: [u16; 9] = [64, 128, 192, 256, 384, 512, 1024, 2048, 4096];

/// Values of `block-size` and `max-blocks`.
const POOLS: [(u32, u32); 4] = [(128, 2), (128, 4), (128, 16), (512, 4)];

fn rig(seed: u64, ports: Option<u16>, settings: Settings) -> Rig {
    let row = |home: u16, ports: u16| {
        let first = FIRST_USER_PORT + home * ports;
        let last = first + (ports - 1);
        rig::row(home, SHARED, Run { first, last }.into())
    };
    let rows: Vec<_> = (0..HOMES)
        .filter_map(|home| Some(row(home, ports?)))
        .collect();
    let mut rig = Rig::new(seed, &rows);
    rig.settings = Settings {
        local: rig.settings.local,
        mode: rig.settings.mode,
        ..settings
    };
    if ports.is_none() {
        rig.add_pool(SHARED, 32);
    }
    rig
}

/// The shares of all flows, of TCP's and of UDP's.
fn refusals(&Outcome { tcp, udp, .. }: &Outcome) -> String {
    let all = Tally {
        flows: tcp.flows + udp.flows,
        refused: tcp.refused + udp.refused,
    };
    let share = |Tally { flows, refused }| match refused {
        0 => format!("{:>9}", 0),
        _ => format!("{:8.3}%", 100.0 * f64::from(refused) / f64::from(flows)),
    };
    [all, tcp, udp].map(share).concat()
}

fn print_rows(seed: u64, flows: &[Flow]) {
    let without_dns_timeout = Settings {
        dns_timeout: Settings::DEFAULT.udp_timeout,
        ..Settings::DEFAULT
    };
    println!(
        "{:16}{:>27}{:>30}",
        "", "default options", "dns-timeout = udp-timeout"
    );
    println!("ports  /address {0}   {0}", "      all      TCP      UDP");
    for ports in SET_SIZES {
        let [default, without] = [Settings::DEFAULT, without_dns_timeout].map(|settings| {
            refusals(&replay(
                &rig(seed, Some(ports), settings),
                flows,
                WARM_UP,
                SECONDS,
            ))
        });
        println!(
            "{ports:5} {:9} {default}   {without}",
            USER_PORTS / u32::from(ports)
        );
    }
}

fn print_pools(seed: u64, flows: &[Flow]) {
    println!("block-size max-blocks      all      TCP      UDP   ports held: mean  peak");
    for (block_size, max_blocks) in POOLS {
        let settings = Settings {
            block_size,
            max_blocks,
            ..Settings::DEFAULT
        };
        let outcome = replay(&rig(seed, None, settings), flows, WARM_UP, SECONDS);
        let ports = (outcome.blocks.iter()).map(|blocks| blocks * block_size / u32::from(HOMES));
        let mean = ports.clone().sum::<u32>() / (SECONDS - WARM_UP);
        let (peak, refusals) = (ports.max().unwrap_or(0), refusals(&outcome));
        println!("{block_size:10} {max_blocks:10}{refusals} {mean:18} {peak:5}");
    }
}

fn main() {
    let seed = (std::env::args().nth(1)).map_or(1, |seed| seed.parse().expect("SEED is a number"));
    for (has_peer_to_peer, title) in [(false, "Without"), (true, "With")] {
        let flows: Vec<_> = (0..HOMES)
            .flat_map(|home| model::flows(seed, home, SECONDS, has_peer_to_peer))
            .collect();
        let counted = flows
            .iter()
            .filter(|flow| (WARM_UP..SECONDS).contains(&flow.start));
        println!(
            "{title} a peer-to-peer host: the share refused of {} flows\n",
            counted.count()
        );
        print_rows(seed, &flows);
        println!();
        print_pools(seed, &flows);
        println!();
    }
}
