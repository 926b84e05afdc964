// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The habits of `ip`: abbreviated objects and verbs, and `dev NAME`.
//!
//! The command line is rewritten to its full form, which clap then parses.

use std::ffi::{OsStr, OsString};
use std::net::IpAddr;

use clap::error::ErrorKind;
use clap::{Arg, ArgAction, Command};

/// The full form of a command line, whose first word is the program's name.
pub fn expand(mut root: Command, mut words: Vec<OsString>) -> Result<Vec<OsString>, clap::Error> {
    root.build();
    let mut command = &root;
    let mut operands = Vec::new();
    let mut indexes = 1..words.len();
    while let Some(index) = indexes.next() {
        let word = words[index].to_string_lossy();
        if word == "--" {
            operands.extend(indexes.by_ref());
        } else if is_option(&word) {
            if takes_next_word(command, &word) {
                indexes.next();
            }
        } else if !command.has_subcommands() {
            operands.push(index);
        } else if let Some(found) = subcommand(command, &word, std::ptr::eq(command, &root))? {
            words[index] = found.get_name().into();
            command = found;
        } else {
            return Ok(words);
        }
    }
    move_device_to_front(command, &mut words, &operands);
    Ok(words)
}

fn is_option(word: &str) -> bool {
    word.strip_prefix('-')
        .is_some_and(|rest| rest.starts_with(|first: char| !first.is_ascii_digit()))
}

/// Whether the value of an option, or of the last in a group such as `-jn`, is the next word.
fn takes_next_word(command: &Command, option: &str) -> bool {
    let mut with_values = command
        .get_arguments()
        .filter(|argument| argument.get_action().takes_values());
    match option.strip_prefix("--") {
        Some(long) => with_values.any(|argument| argument.get_long() == Some(long)),
        None => {
            let shorts: Vec<char> = with_values.filter_map(Arg::get_short).collect();
            option.find(&shorts[..]) == Some(option.len() - 1)
        }
    }
}

/// The object or verb that a word abbreviates. The first object that fits wins, as in `ip`. A verb
/// must be the only one that fits, since a wrong guess could delete something.
fn subcommand<'a>(
    parent: &'a Command,
    word: &str,
    is_object: bool,
) -> Result<Option<&'a Command>, clap::Error> {
    if let Some(exact) = parent.find_subcommand(word) {
        return Ok(Some(exact));
    }
    let fitting: Vec<&Command> = parent
        .get_subcommands()
        .filter(|command| {
            let mut names = command.get_all_aliases().chain([command.get_name()]);
            !word.is_empty() && names.any(|name| name.starts_with(word))
        })
        .collect();
    if fitting.len() > 1 && !is_object {
        let names: Vec<&str> = fitting.iter().map(|command| command.get_name()).collect();
        let message = format!("'{word}' could be {}", names.join(" or "));
        return Err(parent.clone().error(ErrorKind::InvalidSubcommand, message));
    }
    Ok(fitting.first().copied())
}

/// Makes `dev NAME`, wherever it stands among the operands at these indexes, the first operand.
fn move_device_to_front(command: &Command, words: &mut Vec<OsString>, operands: &[usize]) {
    let given: Vec<&OsStr> = operands.iter().map(|&index| &*words[index]).collect();
    let takes_device = command
        .get_positionals()
        .any(|first| first.get_id() == "dev");
    let keyword = given.windows(2).position(|pair| pair[0] == "dev");
    let Some(keyword) = keyword.filter(|_| takes_device && !is_complete(command, &given)) else {
        return;
    };
    let name = words.remove(operands[keyword + 1]);
    words.remove(operands[keyword]);
    words.insert(operands[0], name);
}

/// Whether the operands suit the command as they are. A device or a file can be called `dev`.
fn is_complete(command: &Command, given: &[&OsStr]) -> bool {
    let (pairs, single): (Vec<&Arg>, Vec<&Arg>) = command
        .get_positionals()
        .partition(|operand| matches!(operand.get_action(), ArgAction::Append));
    if !pairs.is_empty() {
        return given.len() >= single.len() && (given.len() - single.len()) % 2 == 0;
    }
    if single.iter().all(|operand| operand.is_required_set()) {
        return given.len() == single.len();
    }
    // Wherever operands are optional, the one after the device is an address or a prefix.
    given.len() <= single.len()
        && matches!(given, [device, next, ..] if !is_address(device) && is_address(next))
}

fn is_address(word: &OsStr) -> bool {
    let word = word.to_string_lossy();
    word.split('/')
        .next()
        .is_some_and(|address| address.parse::<IpAddr>().is_ok())
}
