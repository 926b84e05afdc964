// SPDX-License-Identifier: GPL-2.0 OR MIT

#![no_main]

use sdaftr_fuzz_checks::{corpus, radius};

libfuzzer_sys::fuzz_target!(init: corpus::sow(radius::seeds), |input: &[u8]| radius::check(input));
