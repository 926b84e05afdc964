// SPDX-License-Identifier: GPL-2.0 OR MIT

#![no_main]

use sdaftr_fuzz_checks::{corpus, operations};

libfuzzer_sys::fuzz_target!(init: corpus::sow(operations::seeds), |input: &[u8]| operations::check(input));
