// SPDX-License-Identifier: GPL-2.0 OR MIT

#![no_main]

use sdaftr_fuzz_checks::{alg, corpus};

libfuzzer_sys::fuzz_target!(init: corpus::sow(alg::seeds), |input: &[u8]| alg::check(input));
