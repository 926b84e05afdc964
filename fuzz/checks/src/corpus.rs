// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Hands a target's seeds to libFuzzer, which takes only files.

use std::path::PathBuf;
use std::{env, fs};

/// Writes the seeds into the folder that `SDAFTR_FUZZ_CORPUS` names, if that is set.
pub fn sow(seeds: fn() -> Vec<Vec<u8>>) {
    let Some(folder) = env::var_os("SDAFTR_FUZZ_CORPUS").map(PathBuf::from) else {
        return;
    };
    for (number, seed) in seeds().iter().enumerate() {
        fs::write(folder.join(format!("seed-{number}")), seed).expect("a writable corpus");
    }
}
