//! Opens a store's files, and finds out whether they have lost anything.

use std::{fs, path::Path, sync::Arc};

use super::{
    database::{self, Database, Result, wal_path},
    error::{Fault, StoreError},
    lock::{Lock, latest_noted, private_file},
    log::Log,
    records::Totals,
    subscriptions::Subscriptions,
};
use crate::{api::settings::Settings, context::NodeContext, flow::Memory};

/// The write-ahead log's size, unless `max_size` is small.
const WAL_BYTES: u64 = 16 << 20;

/// A store that is open. The lock is dropped last.
pub(super) struct Opened {
    pub log: Log,
    pub subscriptions: Subscriptions,
    pub lock: Lock,
}

/// Opens a node's store, and tries again while that fails.
pub(crate) struct Opener {
    folder: Box<Path>,
    max_size: u64,
    memory: Arc<Memory>,
    rng: fastrand::Rng,
    /// What the node's start has found, until its store takes it.
    first: Option<Result<Opened>>,
}

impl Opener {
    /// `None` if the node has no store. An error means that the node must not start: any other fault
    /// only refuses durable publishes.
    pub fn start(settings: &Settings, node: &NodeContext) -> Result<Option<Self>> {
        // Topics that are durable no longer can still be read, until they expire.
        let is_needed = |folder: &&Path| {
            !settings.durable.topics.is_empty() || folder.join(database::FILE).exists()
        };
        let Some(folder) = settings.store.as_deref().filter(is_needed) else { return Ok(None) };
        let (max_size, memory, rng) = (settings.durable.max_size, node.memory.clone(), node.rng());
        let mut opener = Self { folder: folder.into(), max_size, memory, rng, first: None };
        match opener.open() {
            Err(error) if error.kind == Fault::NotOurs => Err(error),
            first => Ok(Some(Self { first: Some(first), ..opener })),
        }
    }

    pub(super) fn path(&self) -> &Path {
        &self.folder
    }

    pub(super) fn open(&mut self) -> Result<Opened> {
        if let Some(first) = self.first.take() {
            return first;
        }
        let mut lock = Lock::take(&self.folder)?;
        let (database, loss) = open_database(&self.folder)?;
        database.limit_wal(WAL_BYTES.min(self.max_size / 16))?;
        let (mut log, mut subscriptions) =
            (Log::load(database, &self.memory, self.rng.u64(1..))?, Subscriptions::default());
        log.damage.extend(loss.into_iter().chain(subscriptions.load(&log.database)?.1));
        if subscriptions.restart_where(|topic| log.topic(topic).is_none()) {
            let what = "a topic that has subscribers is gone";
            log.damage.push(StoreError::damaged(&log.database.path, what));
        }
        lock.note_latest(log.totals.last);
        Ok(Opened { log, subscriptions, lock })
    }
}

/// Opens the database to write. If it has lost messages, its write-ahead log is copied first,
/// to a safe place.
fn open_database(folder: &Path) -> Result<(Database, Option<StoreError>)> {
    let reader = Database::open_to_read(folder)?;
    let mut loss = find_loss(folder, reader.as_ref())?;
    let wal = wal_path(folder);
    if let Some(loss) = loss.as_mut().filter(|_| fs::metadata(&wal).is_ok_and(|it| it.len() > 0)) {
        // The same name each time, since a failed open is tried again and again.
        let time = latest_noted(folder).map_or(0, |id| id.time);
        let copy = folder.join(format!("damaged-{time}.wal"));
        if !copy.exists() {
            let draft = copy.with_extension("new");
            let copied = fs::copy(&wal, &draft).and_then(|_| fs::rename(&draft, &copy));
            copied.map_err(|error| StoreError::io(&copy, error))?;
        }
        loss.cause += &format!("; the log is kept as {}", copy.display());
    }
    let is_new = reader.is_none();
    drop(reader);
    if is_new {
        // SQLite would let everybody read it, and gives its other files the same mode.
        let path = folder.join(database::FILE);
        private_file()
            .append(true)
            .create(true)
            .open(&path)
            .map_err(|error| StoreError::io(&path, error))?;
    }
    Ok((Database::open_to_write(folder, is_new)?, loss))
}

/// Whether the database lacks a message that has had its receipt.
pub(super) fn find_loss(folder: &Path, database: Option<&Database>) -> Result<Option<StoreError>> {
    let Some(latest) = latest_noted(folder) else { return Ok(None) };
    if database.map_or(Ok(false), |it| Totals::load(it)?.has_had(it, latest))? {
        return Ok(None);
    }
    let cause = format!(
        "its newest messages are gone: it has been replaced, or {} is damaged",
        wal_path(folder).display()
    );
    Ok(Some(StoreError::new(&folder.join(database::FILE), Fault::Damaged, cause)))
}
