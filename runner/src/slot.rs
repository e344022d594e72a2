//! A job and all that changes about it.

use std::sync::atomic::{AtomicU16, Ordering::Relaxed};

use tallygate_crds::shell_job::ShellJobStatus;
use tallygate_model::job::Signal;
use tokio::sync::{Notify, watch};
use tokio_util::sync::CancellationToken;

use crate::Job;

pub(crate) struct Slot {
    pub(crate) job: Job,
    /// As it was last stored.
    pub(crate) status: watch::Sender<ShellJobStatus>,
    /// The value of its signal annotation.
    pub(crate) signal: watch::Sender<Option<String>>,
    /// Something about its attempt has changed.
    pub(crate) wake: Notify,
    pub(crate) deleted: CancellationToken,
    /// Ahead of the status, as a wrapper may call before that is stored. 0 before the first attempt.
    launched: AtomicU16,
}

impl Slot {
    pub(crate) fn new(job: Job, status: ShellJobStatus, signal: Option<String>, deleted: CancellationToken) -> Self {
        let launched = AtomicU16::new(status.attempt.unwrap_or(0));
        let (status, signal) = (watch::Sender::new(status), watch::Sender::new(signal));
        Self { job, status, signal, wake: Notify::new(), deleted, launched }
    }

    /// The latest attempt that may have a wrapper.
    pub(crate) fn launched(&self) -> Option<u16> {
        Some(self.launched.load(Relaxed)).filter(|&number| number > 0)
    }

    pub(crate) fn launch(&self, number: u16) {
        self.launched.fetch_max(number, Relaxed);
    }

    /// The signal that is asked for and the annotation's value, unless an earlier attempt has had it.
    pub(crate) fn pending_signal(&self) -> Option<(Signal, String)> {
        let value = self.signal.borrow().clone()?;
        let signal = value.split(' ').next()?.parse().ok()?;
        (self.status.borrow().spent_signal.as_ref() != Some(&value)).then_some((signal, value))
    }

    pub(crate) fn is_signalled(&self) -> bool {
        self.pending_signal().is_some()
    }
}
