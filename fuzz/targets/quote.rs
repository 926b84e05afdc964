// SPDX-License-Identifier: GPL-2.0 OR MIT

#![no_main]

use sdaftr_fuzz_checks::{corpus, quote};

libfuzzer_sys::fuzz_target!(init: corpus::sow(quote::seeds), |input: &[u8]| quote::check(input));
