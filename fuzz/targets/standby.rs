// SPDX-License-Identifier: GPL-2.0 OR MIT

#![no_main]

use sdaftr_fuzz_checks::{corpus, standby};

libfuzzer_sys::fuzz_target!(init: corpus::sow(standby::seeds), |input: &[u8]| standby::check(input));
