// SPDX-License-Identifier: GPL-2.0 OR MIT

#![no_main]

use sdaftr_fuzz_checks::{corpus, pcp};

libfuzzer_sys::fuzz_target!(init: corpus::sow(pcp::seeds), |input: &[u8]| pcp::check(input));
