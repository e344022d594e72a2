//! The manifests as they were when each last made sense.

use std::{
    collections::{BTreeMap, HashMap},
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::bail;
use tallygate_runtime::logs::Outage;

use crate::manifest::{Manifest, Resource, ResourceId, Sources};

pub(super) struct Files {
    sources: Sources,
    files: BTreeMap<PathBuf, Tracked>,
    /// Stands in for a creation time: of two users who want one name, the one that was here first keeps it.
    arrivals: HashMap<ResourceId, usize>,
    arrived: usize,
    listing: Outage,
}

#[derive(Default)]
struct Tracked {
    resources: Vec<Arc<Resource>>,
    broken: bool,
    /// The file when it was last read, and when it was last looked at.
    read: Option<Stamp>,
    seen: Option<Stamp>,
}

/// A file's inode, size and time of change.
type Stamp = (u64, u64, i64, i64);

impl Files {
    /// Fails on any mistake, as there is no earlier state to fall back on.
    pub(super) fn read(sources: Sources) -> anyhow::Result<Self> {
        let paths = sources.files()?;
        let mut files =
            Self { sources, files: BTreeMap::new(), arrivals: HashMap::new(), arrived: 0, listing: Outage::default() };
        let mut errors = Vec::new();
        for path in paths {
            let stamp = stamp(&path);
            let manifest = Manifest::read(&path);
            errors.extend(manifest.errors.iter().map(ToString::to_string));
            files.note_arrivals(&manifest.resources);
            files
                .files
                .insert(path, Tracked { resources: manifest.resources, broken: false, read: stamp, seen: stamp });
        }
        if !errors.is_empty() {
            bail!("{}", errors.join("\n"));
        }
        Ok(files)
    }

    /// Takes in the files that have changed and then stood still since the last call, so never one that is half
    /// saved. Returns whether there were any.
    pub(super) fn refresh(&mut self) -> bool {
        const WHAT: &str = "list the manifests, so the last good ones keep serving";
        let listed = match self.sources.files() {
            Ok(listed) => listed,
            Err(error) => {
                self.listing.failed(WHAT, format_args!("{error:#}"));
                return false;
            }
        };
        self.listing.ended("list the manifests");
        for path in listed {
            self.files.entry(path).or_default();
        }

        let (mut changed, mut arrived) = (false, Vec::new());
        self.files.retain(|path, file| {
            let now = stamp(path);
            if std::mem::replace(&mut file.seen, now) != now || std::mem::replace(&mut file.read, now) == now {
                return now.is_some() || file.read.is_some() || !file.resources.is_empty();
            }
            changed = true;
            if now.is_some() {
                file.reload(path);
                arrived.extend(file.resources.iter().cloned());
            }
            now.is_some()
        });
        if changed {
            self.note_arrivals(&arrived);
            let present: std::collections::HashSet<_> = self.all().map(|resource| resource.id.clone()).collect();
            self.arrivals.retain(|id, _| present.contains(id));
        }
        changed
    }

    /// Oldest first.
    pub(super) fn resources(&self) -> Vec<&Arc<Resource>> {
        let mut resources: Vec<_> = self.all().collect();
        resources.sort_by_cached_key(|resource| self.arrivals.get(&resource.id));
        resources
    }

    pub(super) fn broken(&self) -> usize {
        self.files.values().filter(|file| file.broken).count()
    }

    fn all(&self) -> impl Iterator<Item = &Arc<Resource>> {
        self.files.values().flat_map(|file| &file.resources)
    }

    fn note_arrivals(&mut self, resources: &[Arc<Resource>]) {
        for resource in resources {
            self.arrived += 1;
            self.arrivals.entry(resource.id.clone()).or_insert(self.arrived);
        }
    }
}

impl Tracked {
    fn reload(&mut self, path: &Path) {
        let Manifest { resources, errors } = Manifest::read(path);
        self.broken = !errors.is_empty();
        if self.broken {
            errors.iter().for_each(|error| tracing::error!("{error}; the file's last good version keeps serving"));
        } else {
            tracing::info!(file = %path.display(), "reloaded");
            self.resources = resources;
        }
    }
}

/// Absent for what is not a regular file: a pipe can be read only once.
fn stamp(path: &Path) -> Option<Stamp> {
    let file = fs::metadata(path).ok().filter(fs::Metadata::is_file)?;
    Some((file.ino(), file.size(), file.ctime(), file.ctime_nsec()))
}
