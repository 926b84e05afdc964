// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Threads that wait for the network, and tell the agent what they find.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::SyncSender;
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, Thread};
use std::time::Instant;

use sdaftr_protocols::restricted::Refusal;

/// What wakes the agent.
pub(crate) enum Event {
    Signal(i32),
    /// A job has news, or the kernel has.
    Changed,
    /// The AFTR has sent "port restricted" or "prohibited". `None` stands for a message that was
    /// not valid.
    Message(Option<Refusal>),
}

pub(crate) type Events = SyncSender<Event>;

/// What a job's thread uses to report, and to learn that it must stop or hurry.
pub(crate) struct Control<T> {
    is_stopped: AtomicBool,
    is_hurried: AtomicBool,
    news: Mutex<Option<T>>,
    pub(crate) events: Events,
}

/// The agent's handle of a job. Dropping it stops the thread soon, and nothing waits for that.
pub(crate) struct Job<K, T> {
    /// The job's task. When the task changes, the job is replaced.
    pub(crate) key: K,
    control: Arc<Control<T>>,
    thread: Thread,
}

impl<K: Clone + PartialEq + Send + 'static, T: Send + 'static> Job<K, T> {
    /// Makes sure that `slot` has a job for this key, or none without a key. Returns whether it
    /// started one.
    pub(crate) fn keep(
        slot: &mut Option<Self>,
        key: Option<K>,
        events: &Events,
        work: impl FnOnce(K, &Control<T>) -> Option<()> + Send + 'static,
    ) -> bool {
        if slot.as_ref().map(|job| &job.key) == key.as_ref() {
            return false;
        }
        *slot = key.map(|key| {
            let control = Arc::new(Control {
                is_stopped: false.into(),
                is_hurried: false.into(),
                news: None.into(),
                events: events.clone(),
            });
            let (its_key, its_control) = (key.clone(), control.clone());
            let thread = thread::spawn(move || work(its_key, &its_control))
                .thread()
                .clone();
            Self {
                key,
                control,
                thread,
            }
        });
        slot.is_some()
    }

    pub(crate) fn take_news(&self) -> Option<T> {
        self.control
            .news
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .take()
    }

    /// Cuts the job's present or next rest short.
    pub(crate) fn hurry(&self) {
        self.control.is_hurried.store(true, SeqCst);
        self.thread.unpark();
    }
}

impl<K, T> Drop for Job<K, T> {
    fn drop(&mut self) {
        self.control.is_stopped.store(true, SeqCst);
        self.thread.unpark();
    }
}

impl<T> Control<T> {
    /// `None` once the job is to stop.
    pub(crate) fn go_on(&self) -> Option<()> {
        (!self.is_stopped.load(SeqCst)).then_some(())
    }

    pub(crate) fn rest_until(&self, end: Instant) -> Option<()> {
        while self.go_on().is_some() && !self.is_hurried.swap(false, SeqCst) && Instant::now() < end
        {
            thread::park_timeout(end.saturating_duration_since(Instant::now()));
        }
        self.go_on()
    }

    pub(crate) fn tell(&self, news: T) {
        *self.news.lock().unwrap_or_else(PoisonError::into_inner) = Some(news);
        // A full queue wakes the agent too.
        let _ = self.events.try_send(Event::Changed);
    }
}
