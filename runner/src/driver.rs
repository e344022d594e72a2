//! One job's life: its checks, its queue, its attempts and its final status.
//!
//! Each step can be taken again from the stored status, so a failure or a restart just starts over.

use std::{sync::Arc, time::Duration};

use jiff::Timestamp;
use tallygate_crds::{
    compile::Plan,
    conditions::Conditions,
    shell_job::{FileStatus, Phase, ShellJobStatus, Time},
};
use tallygate_ledger::Attempt;
use tallygate_model::{
    job::{Blob, Exit},
    usage::ServiceId,
};
use tallygate_runtime::logs::Outage;
use tokio::time::{sleep, timeout};

use crate::{
    Failure, Launch, LaunchError, Platform, Runner, Sighting, Slot,
    admission::{Permit, USER_NOT_FOUND},
    verdict::{self, KILLED, Verdict},
};

const RETRY: Duration = Duration::from_secs(1);
/// How often a waiting job looks at what wakes nobody, such as a queue that has been widened.
const RECHECK: Duration = Duration::from_secs(5);
const EXCERPT_BYTES: usize = 4096;
/// How long a queue waits for a program that should be gone, as on a node that is lost.
const REMOVAL_PATIENCE: Duration = Duration::from_secs(90);
/// Failures that another attempt would only repeat, or that somebody asked for.
const FINAL_REASONS: [&str; 7] =
    [KILLED, "JobDeleted", "CommandDenied", USER_NOT_FOUND, "UserSuspended", "QuotaExceeded", "InvalidSpec"];

pub(crate) async fn drive<P: Platform>(runner: Arc<Runner<P>>, slot: Arc<Slot>) {
    runner.started.cancelled().await;
    let (job, mut outage) = (&slot.job, Outage::default());
    let what = format!("run the ShellJob {}/{}", job.key.0, job.key.1);
    let life = async {
        while !slot.status.borrow().is_final() {
            if let Err(error) = runner.run(&slot).await {
                outage.failed(&what, format_args!("{error:#}"));
                sleep(RETRY).await;
            }
        }
    };
    let deleted = slot.deleted.run_until_cancelled(life).await.is_none();
    let attempt = slot.status.borrow().attempt;
    if let Some(number) = attempt.filter(|_| deleted) {
        let _ = timeout(REMOVAL_PATIENCE, runner.remove(&slot, number)).await;
    }
    runner.leave_queue(job);
    while let Some(number) = attempt
        && let Err(error) = runner.platform.remove(job, number, deleted).await
    {
        outage.failed(&what, format_args!("{error:#}"));
        sleep(RECHECK).await;
    }
}

/// Deletes old orders and old output, for ever.
pub(crate) async fn expire<P: Platform>(runner: Arc<Runner<P>>) {
    let (limits, mut outage) = (runner.limits, Outage::default());
    let before = |age: Duration| Timestamp::now().saturating_sub(age).unwrap_or(Timestamp::MIN);
    loop {
        sleep((limits.keep_orders.min(limits.keep_output) / 2).min(Duration::from_secs(60))).await;
        let slots: Vec<_> = runner.jobs().slots.values().cloned().collect();
        let finished_before =
            |slot: &Slot, age| slot.status.borrow().finished_at.is_some_and(|time| time.0 < before(age));
        let sweep = async {
            for slot in
                slots.iter().filter(|slot| slot.job.order.is_some() && finished_before(slot, limits.keep_orders))
            {
                runner.platform.delete(&slot.job.key).await?;
            }
            let kept = slots.iter().filter(|slot| !finished_before(slot, limits.keep_output));
            let kept: std::collections::HashSet<_> = kept.map(|slot| &*slot.job.uid).collect();
            anyhow::Ok(runner.ledger.forget_runs(before(limits.keep_output), |job| kept.contains(job)).await?)
        };
        match sweep.await {
            Ok(()) => outage.ended("delete old jobs"),
            Err(error) => outage.failed("delete old jobs", format_args!("{error:#}")),
        }
    }
}

impl<P: Platform> Runner<P> {
    async fn run(&self, slot: &Slot) -> anyhow::Result<()> {
        let plan = match &slot.job.plan {
            Ok(plan) => plan,
            Err(problem) => return self.conclude(slot, Verdict::failed(Failure::new(problem.reason, problem))).await,
        };
        let (phase, attempt) = {
            let status = slot.status.borrow();
            (status.phase, status.attempt)
        };
        let mut resumed = attempt.filter(|_| phase >= Some(Phase::Starting));
        let mut number = resumed.unwrap_or(1);
        loop {
            let verdict = match resumed.take() {
                Some(_) => self.follow(slot, plan, number, true).await?,
                None => self.attempt(slot, plan, number).await?,
            };
            // What may still be running must not meet the next attempt, or the next job of the queue.
            if slot.status.borrow().attempt == Some(number)
                && verdict.run.as_ref().is_none_or(|run| run.outcome.is_none())
            {
                timeout(REMOVAL_PATIENCE, self.remove(slot, number)).await.unwrap_or(Ok(()))?;
            }
            if verdict.succeeded || number > plan.spec.retries || FINAL_REASONS.contains(&&*verdict.explanation.reason)
            {
                return self.conclude(slot, verdict).await;
            }
            self.platform.remove(&slot.job, number, true).await?;
            sleep(RETRY * 2u32.pow(u32::from(number - 1).min(6))).await;
            number += 1;
        }
    }

    async fn attempt(&self, slot: &Slot, plan: &Plan, number: u16) -> anyhow::Result<Verdict> {
        let permit = match self.await_turn(slot, plan).await? {
            Ok(permit) => permit,
            Err(failure) => return Ok(Verdict::failed(failure)),
        };
        if plan.spec.dry_run {
            return Ok(Verdict::dry_run());
        }
        // In memory first, as the wrapper may call before the status is stored.
        slot.status.send_modify(|status| status.attempt = Some(number));
        // An attempt that has been claimed was launched, even if no status says so, and is never launched again.
        if self.ledger.run(&slot.job.attempt(number)).await?.is_none() {
            match self
                .platform
                .launch(Launch { job: &slot.job, plan, attempt: number, run_as: permit.run_as.as_ref() })
                .await
            {
                Ok(()) => {}
                Err(LaunchError::Refused(failure)) => return Ok(Verdict::failed(failure)),
                Err(LaunchError::Failed(error)) => return Err(error),
            }
        }
        self.advance(slot, Phase::Starting, &verdict::starting(), |status| {
            (status.launched_at, status.started_at) = (Some(Time(Timestamp::now())), None);
        })
        .await?;
        self.follow(slot, plan, number, false).await
    }

    /// Waits until the job's user exists and the job is at the head of its queue.
    async fn await_turn(&self, slot: &Slot, plan: &Plan) -> anyhow::Result<Result<Permit, Failure>> {
        let (job, mut queues) = (&slot.job, self.queues_changed.subscribe());
        let mut checked = false;
        loop {
            if slot.is_signalled() {
                return Ok(Err(verdict::killed_before_start()));
            }
            let has_turn = slot.status.borrow().phase >= Some(Phase::Starting) || self.has_turn(slot).await;
            let mut waiting = Failure::new("Queued", "waiting for the jobs before it in its queue");
            // Once on arrival, so that a denial need not wait, and again when it counts.
            if has_turn || !checked {
                let patient = job.order.is_none() && Timestamp::now() < job.place.0 + plan.start_timeout;
                match self.admit(job, plan).await {
                    Ok(permit) => match self.charge(job, plan, &permit, false).await? {
                        Ok(()) if !has_turn => checked = true,
                        result => return Ok(result.map(|()| permit)),
                    },
                    Err(failure) if failure.reason == USER_NOT_FOUND && patient => waiting = failure,
                    Err(failure) => return Ok(Err(failure)),
                }
            }
            self.advance(slot, Phase::Queued, &waiting, |_| {}).await?;
            tokio::select! {
                _ = timeout(if checked { RECHECK } else { RETRY / 4 }, queues.changed()) => {}
                () = slot.wake.notified() => {}
            }
        }
    }

    async fn has_turn(&self, slot: &Slot) -> bool {
        let Some(queue) = slot.job.queue() else { return true };
        let mut width = 1;
        if let Some(order) = &slot.job.order {
            let config = self.platform.config(&ServiceId::new(&slot.job.key.0, &order.service)).await;
            let mut execs = config.settings.iter().flat_map(|settings| settings.execs());
            width = execs.find(|(from, _)| from.public() == order.route).map_or(1, |(_, exec)| exec.concurrency);
        }
        let jobs = self.jobs();
        let members = || jobs.queues.get(&queue).into_iter().flatten().map(|(_, key)| key);
        // One that is under way keeps its turn, even if an older one has been noticed since.
        let under_way =
            |key: &&crate::Key| jobs.slots.get(*key).is_none_or(|other| other.status.borrow().attempt.is_some());
        members().take(width).any(|key| *key == slot.job.key)
            && members().filter(|key| **key != slot.job.key).filter(under_way).count() < width
    }

    /// Ends an attempt, and waits until it is gone.
    async fn remove(&self, slot: &Slot, number: u16) -> anyhow::Result<()> {
        self.platform.remove(&slot.job, number, true).await?;
        while !matches!(self.platform.sight(&slot.job, number).await?, Sighting::Ended(_)) {
            let _ = timeout(RETRY / 4, slot.wake.notified()).await;
        }
        Ok(())
    }

    async fn conclude(&self, slot: &Slot, verdict: Verdict) -> anyhow::Result<()> {
        let Verdict { succeeded, explanation, exit, results, cut, run } = verdict;
        let attempt = slot.job.attempt(slot.status.borrow().attempt.unwrap_or(1));
        let mut streams = [None, None];
        if run.is_some() {
            streams =
                [Some(self.excerpt(&attempt, Blob::Stdout).await?), Some(self.excerpt(&attempt, Blob::Stderr).await?)];
        }
        let outcome = run.as_ref().and_then(|run| run.outcome.as_ref());
        let file = |file: &tallygate_model::job::File| FileStatus {
            name: file.name.clone(),
            size: file.size.cast_signed(),
            tags: file.tags.clone(),
        };
        self.advance(slot, if succeeded { Phase::Succeeded } else { Phase::Failed }, &explanation, |status| {
            status.started_at = run.as_ref().and_then(|run| run.started).map(|(at, _)| Time(at));
            status.finished_at = Some(Time(outcome.map_or_else(Timestamp::now, |outcome| outcome.finished)));
            status.exit_code = exit.as_ref().map(Exit::code);
            status.signal = if let Some(Exit::Signal(signal)) = exit { Some(signal) } else { None };
            status.files = outcome.iter().flat_map(|outcome| &outcome.files).map(file).collect();
            status.truncated = streams.iter().flatten().any(|(_, length)| *length > EXCERPT_BYTES as i64);
            [(status.stdout, status.stdout_bytes), (status.stderr, status.stderr_bytes)] = streams.map(Option::unzip);
            (status.results, status.cut) = (results, cut);
        })
        .await
    }

    /// The end of a stream as text, and the stream's length.
    async fn excerpt(&self, attempt: &Attempt, blob: Blob) -> anyhow::Result<(String, i64)> {
        let length = self.ledger.output_length(attempt, blob).await?;
        let tail = self
            .ledger
            .output(attempt, blob, length.saturating_sub(EXCERPT_BYTES as u64), EXCERPT_BYTES as u64)
            .await?;
        let text = String::from_utf8_lossy(&tail);
        Ok((text[text.ceil_char_boundary(text.len().saturating_sub(EXCERPT_BYTES))..].to_owned(), length.cast_signed()))
    }

    /// Stores a new status, if it is new.
    pub(crate) async fn advance(
        &self,
        slot: &Slot,
        phase: Phase,
        Failure { reason, message }: &Failure,
        edit: impl FnOnce(&mut ShellJobStatus),
    ) -> anyhow::Result<()> {
        let (job, old) = (&slot.job, slot.status.borrow().clone());
        let mut conditions = Conditions::new(&old.conditions, job.generation);
        match phase {
            Phase::Succeeded => conditions.ready(reason, message),
            Phase::Failed => conditions.stalled(reason, message),
            _ => conditions.waiting(reason, message),
        }
        // As on a Job, for `kubectl wait --for=condition=Failed`.
        if phase >= Phase::Succeeded {
            conditions.set(if phase == Phase::Failed { "Failed" } else { "Complete" }, true, reason, message);
        }
        let mut status = ShellJobStatus {
            observed_generation: job.generation,
            conditions: conditions.finish(),
            phase: Some(phase),
            reason: Some(reason.clone()),
            sequence: Some(job.place.1),
            ..old.clone()
        };
        edit(&mut status);
        if status != old {
            self.platform.save(job, &status).await?;
            slot.status.send_replace(status);
        }
        Ok(())
    }
}
