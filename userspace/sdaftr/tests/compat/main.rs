// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What each release in `compat/` has promised, as far as it shows without the module.

mod commands;
mod tables;
mod transcript;

// Each release's use of the library must still compile. It cannot follow later styles.
#[rustfmt::skip]
#[allow(dead_code, deprecated, clippy::all)]
#[path = "../../../../compat/0.1.0/library.rs"]
mod library_0_1_0;

#[rustfmt::skip]
#[allow(dead_code, deprecated, clippy::all)]
#[path = "../../../../compat/0.2.0/library.rs"]
mod library_0_2_0;

use std::fs;
use std::path::{Path, PathBuf};

fn entries(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).unwrap();
    let mut paths: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
    assert!(!paths.is_empty(), "{} is empty", folder.display());
    paths.sort();
    paths
}

/// The folders of the releases that have added to this file or folder.
fn releases_with(name: &str) -> Vec<PathBuf> {
    let compat = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../compat");
    let mut releases = entries(&compat.canonicalize().unwrap());
    releases.retain(|path| path.join(name).exists());
    assert!(!releases.is_empty(), "no release in compat/ has {name}");
    releases
}

/// The lines that are neither empty nor comments, with their numbers.
fn lines(path: &Path) -> Vec<(usize, String)> {
    let text = fs::read_to_string(path).unwrap_or_else(|error| panic!("{path:?}: {error}"));
    let lines: Vec<_> = (1..)
        .zip(text.lines().map(String::from))
        .filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
        .collect();
    assert!(!lines.is_empty(), "{} is empty", path.display());
    lines
}

#[test]
fn the_library_is_compiled_against_every_release() {
    for release in releases_with("library.rs") {
        let path = format!(
            "compat/{}/library.rs",
            release.file_name().unwrap().to_string_lossy()
        );
        assert!(
            include_str!("main.rs").contains(&path),
            "add {path} to {}",
            file!()
        );
    }
}

/// The folder with both programs. Cargo builds sdb4 only when its own crate is tested too.
fn programs() -> &'static Path {
    let folder = Path::new(env!("CARGO_BIN_EXE_sdaftr")).parent().unwrap();
    assert!(
        folder.join("sdb4").exists(),
        "sdb4 is missing: run `cargo build` first"
    );
    folder
}
