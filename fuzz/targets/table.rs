// SPDX-License-Identifier: GPL-2.0 OR MIT

#![no_main]

use sdaftr_fuzz_checks::{corpus, table};

libfuzzer_sys::fuzz_target!(init: corpus::sow(table::seeds), |input: &[u8]| table::check(input));
