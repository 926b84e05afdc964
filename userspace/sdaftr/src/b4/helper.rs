// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Another program that runs for as long as the agent wants it.

use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{kill, Signal};
use nix::unistd::Pid;

use super::log;
use super::records::{identity, living, Records};

const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(300);
const PATIENCE: Duration = Duration::from_secs(5);

pub(super) struct Helper {
    program: &'static str,
    records: Records,
    /// The text of its configuration.
    wanted: Option<String>,
    child: Option<Child>,
    pause: Duration,
    pub(super) next_start: Option<Instant>,
}

impl Helper {
    /// Ends the one that an earlier run has left behind.
    pub(super) fn new(program: &'static str, records: Records) -> Self {
        if let Some(orphan) = records.read(program) {
            end(&orphan);
        }
        Self {
            program,
            records,
            wanted: None,
            child: None,
            pause: FIRST_PAUSE,
            next_start: None,
        }
    }

    pub(super) fn is_running(&self) -> bool {
        self.child.is_some()
    }

    /// Runs it with this configuration, or not at all. `arguments` gets the file's path.
    pub(super) fn keep(
        &mut self,
        wanted: Option<String>,
        arguments: impl FnOnce(&str) -> Vec<String>,
    ) {
        if wanted != self.wanted {
            self.stop();
            self.next_start = wanted.as_ref().map(|_| Instant::now());
            (self.wanted, self.pause) = (wanted, FIRST_PAUSE);
        }
        if let Some(Ok(Some(status))) = self.child.as_mut().map(Child::try_wait) {
            self.child = None;
            self.postpone(format!("has ended with {status}"));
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
        let child = command
            .args(arguments)
            .env_remove("NOTIFY_SOCKET")
            .stdin(Stdio::null())
            .spawn()?;
        let name = identity(self.child.insert(child).id()).unwrap_or_default();
        Ok(self.records.write(self.program, &name, 0o600)?)
    }

    fn postpone(&mut self, why: String) {
        log(format!(
            "{} {why}; the next try is in {} s",
            self.program,
            self.pause.as_secs()
        ));
        self.next_start = Some(Instant::now() + self.pause);
        self.pause = LONGEST_PAUSE.min(self.pause * 2);
    }

    fn stop(&mut self) {
        if let Some(mut child) = self.child.take() {
            end(&identity(child.id()).unwrap_or_default());
            let _ = child.try_wait();
        }
        self.records.remove(self.program);
    }
}

impl Drop for Helper {
    fn drop(&mut self) {
        self.stop();
    }
}

/// Returns once the process has let go of its ports.
fn end(identity: &str) {
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        let (Some(pid), start) = (living(identity), Instant::now()) else {
            return;
        };
        let _ = kill(Pid::from_raw(pid as i32), signal);
        while living(identity).is_some() && start.elapsed() < PATIENCE {
            std::thread::sleep(Duration::from_millis(10));
        }
    }
}
