// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Another program that runs for as long as the agent wants it.

use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{kill, Signal};
use nix::sys::wait::{waitpid, WaitPidFlag};
use nix::unistd::Pid;

use crate::records::{identity, living, Records};

const FIRST_PAUSE: Duration = Duration::from_secs(1);
const MAX_PAUSE: Duration = Duration::from_secs(300);
const TIMEOUT: Duration = Duration::from_secs(5);

pub(crate) struct Helper {
    program: &'static str,
    records: Records,
    /// The text of the program's configuration, while the program is wanted.
    wanted: Option<String>,
    /// The file in which a program that forks names its daemon process.
    pid_file: Option<PathBuf>,
    /// The identity of the program's running process.
    child: Option<String>,
    pause: Duration,
    pub(crate) next_start: Option<Instant>,
}

impl Helper {
    /// A helper that is not wanted yet. Any process that an earlier agent has left behind is ended.
    pub(crate) fn new(program: &'static str, records: Records, pid_file: Option<PathBuf>) -> Self {
        if let Some(orphan) = records.read(program) {
            end(&orphan);
        }
        Self {
            program,
            records,
            pid_file,
            wanted: None,
            child: None,
            pause: FIRST_PAUSE,
            next_start: None,
        }
    }

    /// The program's name, while it runs.
    pub(crate) fn running(&self) -> Option<String> {
        self.child.as_ref().map(|_| self.program.into())
    }

    /// Runs the program with this configuration, or without one stops it. `arguments` gets the
    /// configuration file's path.
    pub(crate) fn keep(
        &mut self,
        wanted: Option<String>,
        arguments: impl FnOnce(&str) -> Vec<String>,
    ) {
        if wanted != self.wanted {
            self.stop();
            self.next_start = wanted.as_ref().map(|_| Instant::now());
            (self.wanted, self.pause) = (wanted, FIRST_PAUSE);
        }
        if let Some(dead) = self.child.take_if(|child| living(child).is_none()) {
            reap(&dead);
            self.postpone("has ended".into());
        }
        if self
            .next_start
            .take_if(|time| *time <= Instant::now())
            .is_some()
        {
            if let Err(error) = self.start(arguments) {
                self.postpone(format!("cannot start: {error}"));
            }
        }
    }

    fn start(
        &mut self,
        arguments: impl FnOnce(&str) -> Vec<String>,
    ) -> Result<(), Box<dyn std::error::Error>> {
        let file = format!("{}.conf", self.program);
        self.records
            .write(&file, self.wanted.as_deref().unwrap_or_default(), 0o644)?;
        let arguments = arguments(&self.records.path(&file).to_string_lossy());
        let mut command = Command::new(self.program);
        command
            .args(arguments)
            .env_remove("NOTIFY_SOCKET")
            .stdin(Stdio::null());
        let pid = match &self.pid_file {
            None => command.spawn()?.id(),
            Some(path) => {
                // A daemon that the program forks then becomes the agent's child, so the agent
                // hears of its end.
                nix::sys::prctl::set_child_subreaper(true)?;
                let _ = std::fs::remove_file(path);
                Some(command.status()?)
                    .filter(|status| status.success())
                    .ok_or("it refuses its configuration")?;
                poll(|| std::fs::read_to_string(path).ok()?.trim().parse().ok())
                    .ok_or("it has not named its process")?
            }
        };
        let name = self
            .child
            .insert(identity(pid).unwrap_or_else(|| pid.to_string()));
        Ok(self.records.write(self.program, name, 0o600)?)
    }

    fn postpone(&mut self, why: String) {
        log::warn!(
            "{} {why}; the next try is in {} s",
            self.program,
            self.pause.as_secs()
        );
        self.next_start = Some(Instant::now() + self.pause);
        self.pause = MAX_PAUSE.min(self.pause * 2);
    }

    fn stop(&mut self) {
        if let Some(child) = self.child.take() {
            end(&child);
            reap(&child);
        }
        self.records.remove(self.program);
    }
}

impl Drop for Helper {
    fn drop(&mut self) {
        self.stop();
    }
}

fn reap(identity: &str) {
    if let Some(pid) = identity.split(' ').next().and_then(|pid| pid.parse().ok()) {
        let _ = waitpid(Pid::from_raw(pid), Some(WaitPidFlag::WNOHANG));
    }
}

fn poll<T>(attempt: impl Fn() -> Option<T>) -> Option<T> {
    let start = Instant::now();
    loop {
        match attempt() {
            None if start.elapsed() < TIMEOUT => std::thread::sleep(Duration::from_millis(10)),
            found => return found,
        }
    }
}

/// Ends a process, and returns once it has let go of its ports.
fn end(identity: &str) {
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        let Some(pid) = living(identity) else { return };
        let _ = kill(Pid::from_raw(pid as i32), signal);
        poll(|| living(identity).is_none().then_some(()));
    }
}
