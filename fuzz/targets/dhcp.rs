// SPDX-License-Identifier: GPL-2.0 OR MIT

#![no_main]

use sdaftr_fuzz_checks::{corpus, dhcp};

libfuzzer_sys::fuzz_target!(init: corpus::sow(dhcp::seeds), |input: &[u8]| dhcp::check(input));
