//! `tallygate check`.

use std::io::{self, Write};

use anyhow::{bail, ensure};
use jiff::Timestamp;
use tallygate_crds::{certificate, problem::Reason};

use crate::{
    manifest::{Kind, Manifest, Sources},
    project::Project,
};

#[derive(clap::Args)]
pub(crate) struct Options {
    #[command(flatten)]
    sources: Sources,
    /// Do not count a Secret or an AuthService that is not in the files as a mistake, as when Secrets stay out of Git
    #[arg(long)]
    allow_missing: bool,
}

pub(crate) fn run(options: &Options) -> anyhow::Result<()> {
    let manifests: Vec<_> = options.sources.files()?.iter().map(|file| Manifest::read(file)).collect();
    let resources = || manifests.iter().flat_map(|manifest| &manifest.resources);
    let stand_in = certificate::self_signed(&[], Timestamp::now())?;
    let project = Project::compile(resources(), "", |_, _| Some(stand_in.clone()));

    let mut errors: Vec<_> = manifests.iter().flat_map(|manifest| manifest.errors.clone()).collect();
    // What is missing may be the very resource that did not parse, which is reported already.
    let allow_missing = options.allow_missing || !errors.is_empty();
    let excused = |reason| allow_missing && matches!(reason, Reason::SecretNotFound | Reason::ServiceNotFound);
    errors.extend(project.problems.into_iter().filter(|&(reason, _)| !excused(reason)).map(|(_, problem)| problem));
    errors.extend(project.duplicates);
    errors.sort();

    for note in project.notes {
        eprintln!("{note} (a note, not a mistake)");
    }
    for error in &errors {
        eprintln!("{error}");
    }
    if !errors.is_empty() {
        bail!("found {}", counted(errors.len(), "mistake"));
    }
    let count = |kind| resources().filter(|resource| resource.id.kind == kind).count();
    let counts = [Kind::AuthService, Kind::ServiceUser, Kind::ShellJob].map(|kind| (count(kind), kind));
    let found: Vec<_> = counts
        .iter()
        .filter(|(count, _)| *count > 0)
        .map(|(count, kind)| counted(*count, &format!("{kind:?}")))
        .collect();
    ensure!(!found.is_empty(), "found no AuthService, ServiceUser or ShellJob; to read subdirectories, add -R");
    Ok(writeln!(io::stdout(), "Valid: {}.", found.join(", "))?)
}

fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
