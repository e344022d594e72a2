//! The runner's end of a wrapper's connection.

use std::{collections::BTreeMap, convert::Infallible, io, sync::Arc};

use anyhow::{Context, ensure};
use tallygate_ledger::Run;
use tallygate_model::{
    channel::SILENCE,
    job::{Blob, CHUNK_BYTES, Down, MAX_FILES, MAX_MESSAGE_BYTES, Signal, Up},
};
use tallygate_runtime::wire;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    sync::Mutex,
    time::timeout,
};

use crate::{Key, Launch, Platform, Runner, Slot, task::task};

/// Beyond the limit, for the marks and notes that a wrapper adds.
const SLACK_BYTES: u64 = 64 * 1024;

impl<P: Platform> Runner<P> {
    /// Serves a wrapper that the platform knows to belong to this attempt at this job. `holder` tells it from any
    /// other that does.
    pub async fn serve_wrapper(
        &self,
        key: &Key,
        uid: &str,
        attempt: u16,
        holder: &str,
        stream: impl AsyncRead + AsyncWrite + Send,
    ) -> anyhow::Result<()> {
        let (mut reader, writer) = tokio::io::split(stream);
        let writer = Mutex::new(writer);
        let send = async |message: Down| {
            timeout(SILENCE, async { wire::send(&mut *writer.lock().await, &message).await }).await?
        };
        self.started.cancelled().await;
        let slot = self.slot(key).filter(|slot| slot.job.uid == uid);
        let (slot, mut run) = match self.welcome(slot, attempt, holder).await {
            Ok(Ok((slot, run, task))) => (send(task).await.map(|()| slot)?, run),
            Ok(Err(dismissal)) => return Ok(send(Down::Dismissed(dismissal)).await?),
            Err(error) => return Ok(send(Down::Refused(format!("{error:#}"))).await?),
        };

        let (attempt, mut lengths) = (slot.job.attempt(attempt), BTreeMap::new());
        let receive = async {
            loop {
                match wire::receive(&mut reader, MAX_MESSAGE_BYTES, SILENCE).await? {
                    Up::Heartbeat => continue,
                    Up::Chunk { blob, position, data } => {
                        // The job's own program can reach the wrapper's credential, so the limit holds here too.
                        let end = position.saturating_add(data.0.len() as u64);
                        lengths.insert(blob, end);
                        let total = lengths.values().fold(0, |total: u64, &length| total.saturating_add(length));
                        let stored = self.ledger.output_length(&attempt, blob).await?;
                        let exists = blob < Blob::File(MAX_FILES as u16) && (1..=CHUNK_BYTES).contains(&data.0.len());
                        ensure!(
                            position <= stored && exists && total <= self.limits.output_limit + SLACK_BYTES,
                            "the output is out of bounds"
                        );
                        if run.outcome.is_none() && end > stored {
                            self.ledger.put_chunk(&attempt, blob, position, &data.0).await?;
                        }
                    }
                    Up::Started { pid, at } => {
                        run.started = Some((at, pid));
                        self.ledger.put_run(&attempt, &run).await?;
                        slot.wake.notify_one();
                    }
                    Up::Finished(outcome) => {
                        ensure!(outcome.is_well_formed(), "the outcome is malformed");
                        run.outcome = Some(outcome);
                        self.ledger.put_run(&attempt, &run).await?;
                        slot.wake.notify_one();
                        return Ok(send(Down::Stored).await?);
                    }
                }
                send(Down::Stored).await?;
            }
        };
        let pass_signals = async {
            let mut signals = slot.signal.subscribe();
            loop {
                let value = signals.borrow_and_update().clone();
                let signal = value.and_then(|id| Some(Down::Signal { signal: parse_signal(&id)?, id }));
                send(signal.unwrap_or(Down::Heartbeat)).await?;
                let _ = timeout(SILENCE / 3, signals.changed()).await;
            }
        };
        tokio::select! {
            result = receive => result,
            Err::<Infallible, io::Error>(error) = pass_signals => Err(error.into()),
            () = self.ended.cancelled() => Ok(()),
        }
    }

    /// The outer error is one that may pass; the inner one is final.
    async fn welcome(
        &self,
        slot: Option<Arc<Slot>>,
        number: u16,
        holder: &str,
    ) -> anyhow::Result<Result<(Arc<Slot>, Run, Down), String>> {
        let Some(slot) = slot else { return Ok(Err("the ShellJob is gone".into())) };
        let (job, attempt) = (&slot.job, slot.job.attempt(number));
        let (current, over) = {
            let status = slot.status.borrow();
            (status.attempt.unwrap_or(0), status.is_final())
        };
        let plan = job.plan.as_ref().ok().filter(|_| !over && number >= current);
        let Some(plan) = plan else { return Ok(Err("this attempt is over".into())) };
        ensure!(number == current, "this attempt has not been launched");

        let mut local = None;
        if self.ledger.run(&attempt).await?.is_none() {
            // Time has passed since the launch, in which the user may have been revoked.
            let admitted = async {
                let permit = match self.admit(job, plan).await {
                    Ok(permit) => permit,
                    Err(failure) => return anyhow::Ok(Err(failure)),
                };
                let launch = Launch { job, plan, attempt: number, run_as: permit.run_as.as_ref() };
                Ok(match self.platform.local(launch) {
                    Ok(local) => self.charge(job, plan, &permit, true).await?.map(|()| local),
                    Err(failure) => Err(failure),
                })
            };
            match admitted.await? {
                Ok(admitted) => local = admitted,
                Err(failure) => {
                    self.cancel(&attempt, &failure).await?;
                    slot.wake.notify_one();
                }
            }
        }
        let run = self.ledger.claim(&attempt, holder).await.context("cannot claim the run")?;
        if run.holder != holder {
            return Ok(Err("this attempt was cancelled, or another process has it".into()));
        }
        let task = task(Launch { job, plan, attempt: number, run_as: None }, local, self.limits.output_limit);
        Ok(Ok((slot, run, Down::Task(Box::new(task)))))
    }
}

/// The signal that an annotation's value asks for.
pub(crate) fn parse_signal(value: &str) -> Option<Signal> {
    value.split(' ').next()?.parse().ok()
}
