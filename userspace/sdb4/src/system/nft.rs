// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Runs `nft`.

use std::io::Write;
use std::process::{Command, Stdio};

use sdaftr_common::error::{Error, Result};

/// Gives nft a script, which it carries out in one transaction.
pub(super) fn run(options: &[&str], script: &str) -> Result<()> {
    let run = || {
        let mut nft = Command::new("nft");
        let mut nft = nft
            .args(options)
            .args(["--file", "-"])
            .stdin(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()?;
        // If nft gives up early, its own message says why.
        let _ = nft
            .stdin
            .take()
            .map(|mut input| input.write_all(script.as_bytes()));
        nft.wait_with_output()
    };
    let output = run().map_err(Error::io("cannot run nft"))?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    match output.status.success() {
        true => Ok(()),
        false => Err(Error::NotApplied(format!(
            "nft refused the rules: {}",
            complaint.lines().next().unwrap_or_default()
        ))),
    }
}
