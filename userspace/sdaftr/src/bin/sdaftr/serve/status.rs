// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The status that the daemon's threads share.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::SystemTime;

use sdaftr::{Feeds, ServiceCounters, Warning};

#[derive(Clone, Default)]
pub struct Status {
    /// Each configured device, and what keeps it from serving. Empty until the first check.
    pub health: Vec<(String, Vec<Warning>)>,
    pub loaded_at: Option<SystemTime>,
    pub reload_failed: bool,
    /// Whether the history is being recorded. `None` if no history is kept.
    pub is_recording: Option<bool>,
    pub gaps: u64,
    pub services: ServiceCounters,
    pub feeds: Feeds,
}

#[derive(Clone, Default)]
pub struct Shared(Arc<Mutex<Status>>);

impl Shared {
    pub fn lock(&self) -> MutexGuard<'_, Status> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
