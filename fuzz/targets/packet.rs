// SPDX-License-Identifier: GPL-2.0 OR MIT

#![no_main]

use sdaftr_fuzz_checks::{corpus, packet};

libfuzzer_sys::fuzz_target!(init: corpus::sow(packet::seeds), |input: &[u8]| packet::check(input));
