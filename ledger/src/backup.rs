//! Backups: JSON Lines that replay every gate's reports, and hold the jobs' results.
//!
//! Reports can be repeated safely, so a backup can be restored into any ledger: empty, in use, or of the other
//! kind. Nothing there is lost, and nothing is counted twice.

use std::io::{self, BufRead, Write};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use sqlx::{Row, any::AnyRow};
use tallygate_model::{
    calendar::Day,
    channel::MAX_REPORT_LINES,
    job::Blob,
    json::Binary,
    usage::{Counts, Key, Report},
};

use crate::{Attempt, Error, Gate, Ledger, Result, Run, database::Columns, gates::GateRun};

const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
enum Entry {
    TallygateBackup(u32),
    Report {
        gate: Gate,
        report: Report,
        ended: Timestamp,
    },
    Run {
        attempt: Attempt,
        run: Run,
    },
    Chunk {
        attempt: Attempt,
        blob: Blob,
        position: u64,
        data: Binary,
    },
    /// How many entries came before.
    End(u64),
}

#[derive(Debug, thiserror::Error)]
pub enum BackupError {
    #[error(transparent)]
    Ledger(#[from] Error),
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("this is not a Tallygate backup; if it is compressed or was saved as UTF-16, convert it back first")]
    Foreign,
    #[error("the backup has format {0}, but this release knows only {FORMAT}; use a newer Tallygate")]
    Newer(u32),
    #[error(
        "the backup is damaged or cut short at line {0}; what came before is restored, and restoring again is safe"
    )]
    Damaged(u64),
}

impl Ledger {
    /// Writes a backup, which is sound even while gates report. Returns the number of entries in it.
    pub async fn backup(&self, mut out: impl Write) -> Result<u64, BackupError> {
        let mut write = |entry: &Entry| writeln!(out, "{}", serde_json::to_string(entry)?);
        // Read before the counts, so that no gate claims more than the backup holds.
        let runs = sqlx::query("SELECT * FROM gates ORDER BY started");
        let runs = self.read(async { Ok(runs.fetch_all(self.pool()).await?) }).await?;
        write(&Entry::TallygateBackup(FORMAT))?;
        let mut entries = 0;
        for row in runs {
            let GateRun { gate, instance, through, state, ended } = GateRun::from_row(&row)?;
            let counts = sqlx::query("SELECT * FROM counts WHERE gate = $1").bind(gate.id(&instance));
            let lines = self.read(async { counts.fetch_all(self.pool()).await?.iter().map(line).collect() }).await?;
            for report in (Report { instance, through, state, sole: false, lines }).split(MAX_REPORT_LINES) {
                write(&Entry::Report { gate: gate.clone(), report, ended })?;
                entries += 1;
            }
        }
        for (attempt, run) in self.runs().await? {
            let files = run.outcome.as_ref().map_or(0, |outcome| outcome.files.len() as u16);
            write(&Entry::Run { attempt: attempt.clone(), run })?;
            entries += 1;
            for blob in [Blob::Stdout, Blob::Stderr].into_iter().chain((0..files).map(Blob::File)) {
                for (position, data) in self.chunks(&attempt, blob, 0, u64::MAX).await? {
                    write(&Entry::Chunk { attempt: attempt.clone(), blob, position, data: Binary(data) })?;
                    entries += 1;
                }
            }
        }
        write(&Entry::End(entries))?;
        out.flush()?;
        Ok(entries)
    }

    /// Merges a backup into this ledger. Returns the number of entries in it.
    pub async fn restore(&self, input: impl BufRead) -> Result<u64, BackupError> {
        let mut lines = input.split(b'\n');
        let mut next = || {
            let line = lines.next().transpose()?.unwrap_or_default();
            io::Result::Ok(serde_json::from_slice(line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line)).ok())
        };
        match next()? {
            Some(Entry::TallygateBackup(FORMAT)) => self.check().await?,
            Some(Entry::TallygateBackup(format)) => return Err(BackupError::Newer(format)),
            _ => return Err(BackupError::Foreign),
        }
        let mut entries = 0;
        loop {
            match next()? {
                Some(Entry::Report { gate, report, ended }) => self.record(&gate, &[report], ended).await?,
                Some(Entry::Run { attempt, run }) => self.put_run(&attempt, &run).await?,
                Some(Entry::Chunk { attempt, blob, position, data }) => {
                    self.put_chunk(&attempt, blob, position, &data.0).await?
                }
                Some(Entry::End(expected)) if expected == entries => return Ok(entries),
                _ => return Err(BackupError::Damaged(entries + 2)),
            }
            entries += 1;
        }
    }
}

fn line(row: &AnyRow) -> Result<(Key, Counts)> {
    let key = Key {
        day: Day::from_number(row.try_get("day")?),
        user: row.try_get::<String, _>("username")?.into(),
        endpoint: row.try_get::<String, _>("endpoint")?.into(),
        price: row.parsed("price")?,
        currency: row.parsed("currency")?,
    };
    Ok((key, row.counts()?))
}
