//! A store as commands use it, whether its node runs or not.

use std::{
    fs,
    path::{Path, PathBuf},
};

use amesh_protocol::amop::durable::Position;

use super::{
    blocks::seq_at,
    check::{CheckReport, check},
    database::{self, Database, Result, Table},
    error::{Fault, StoreError},
    lock::{create_folder, private_file, sync_folder},
    open::find_loss,
    records::{Subscription, Topic},
};
use crate::{api::status::DurableSubscriptionStatus, runtime::wall_micros};

/// The folder of a node's store. A running node takes its changes within a second.
pub struct StoreFolder {
    folder: PathBuf,
    database: Database,
}

impl StoreFolder {
    /// Opens it to read. `None` if no message store is there.
    pub fn open(folder: &Path) -> Result<Option<Self>> {
        Ok(Database::open_to_read(folder)?
            .map(|database| Self { folder: folder.to_owned(), database }))
    }

    /// Each subscription with its number, as last saved. No connections are counted.
    pub fn subscriptions(&self) -> Result<Vec<(u64, DurableSubscriptionStatus)>> {
        let records = self.database.records::<Subscription>(Table::Subscriptions)?.into_iter();
        let topics = Topic::load_all(&self.database)?.0;
        let topics = foldhash::HashMap::from_iter(topics.values().map(|it| (&it.name, it)));
        let live =
            records.filter_map(|(id, it)| Some((id, it.filter(|it| it.forgotten.is_none())?)));
        Ok(live
            .map(|(id, it)| {
                (id, it.owner.describe(&it.position, topics.get(&it.owner.key.topic).copied()))
            })
            .collect())
    }

    /// Moves a subscription to the first message from `time` on, in microseconds since 1970. Returns
    /// its backlog.
    pub fn rewind(&self, id: u64, time: u64) -> Result<u64> {
        self.edit(id, |database, subscription| {
            let topics = Topic::load_all(database)?.0;
            let topic = topics.iter().find(|it| it.1.name == subscription.owner.key.topic);
            let seq = topic.map_or(Ok(0), |(&id, topic)| seq_at(database, (id, topic), time))?;
            subscription.position = Position::at(seq);
            Ok(topic.map_or(0, |it| it.1.end - seq))
        })
    }

    /// Ends a subscription, so that it keeps no messages.
    pub fn forget(&self, id: u64) -> Result<()> {
        self.edit(id, |_, subscription| {
            (subscription.position, subscription.forgotten) =
                (Position::default(), Some(wall_micros()));
            Ok(())
        })
    }

    /// Deletes the subscriptions whose records are damaged, and returns how many they were.
    pub fn forget_damaged(&self) -> Result<usize> {
        let database = self.open_to_write()?;
        database.write(|| {
            let mut records = database.records::<Subscription>(Table::Subscriptions)?;
            records.retain(|(_, record)| record.is_none());
            records.iter().try_for_each(|&(id, _)| database.delete(Table::Subscriptions, id))?;
            Ok(records.len())
        })
    }

    /// Reads all of it.
    pub fn check(self) -> Result<CheckReport> {
        check(&self.folder, &self.database)
    }

    /// Copies the messages and subscriptions, as they are at one moment, into another folder.
    pub fn back_up(&self, folder: &Path) -> Result<PathBuf> {
        create_folder(folder)?;
        let path = folder.join(database::FILE);
        if path.exists() {
            return Err(StoreError::new(&path, Fault::Io, "it exists already"));
        }
        // So that a copy that is cut short is not taken for a backup.
        let draft = path.with_extension("new");
        let file = private_file().write(true).create(true).truncate(true).open(&draft);
        let file = file.map_err(|error| StoreError::io(&draft, error))?;
        self.database.copy_to(&draft).inspect_err(|_| _ = fs::remove_file(&draft))?;
        file.sync_all()
            .and_then(|()| fs::rename(&draft, &path))
            .map_err(|error| StoreError::io(&path, error))?;
        sync_folder(folder);
        Ok(path)
    }

    fn open_to_write(&self) -> Result<Database> {
        // A write would destroy the damaged log, which the node keeps when it starts.
        if let Some(loss) = find_loss(&self.folder, Some(&self.database))? {
            return Err(StoreError {
                cause: format!("{}; start the node first", loss.cause),
                ..loss
            });
        }
        Database::open_to_write(&self.folder, false)
    }

    fn edit<T>(
        &self,
        id: u64,
        change: impl FnOnce(&Database, &mut Subscription) -> Result<T>,
    ) -> Result<T> {
        let database = self.open_to_write()?;
        database.write(|| {
            let records = database.records::<Subscription>(Table::Subscriptions)?;
            let found = records.into_iter().find_map(|(its, record)| record.filter(|_| its == id));
            let gone = || StoreError::new(&database.path, Fault::Io, "the subscription is gone");
            let mut subscription = found.ok_or_else(gone)?;
            let outcome = change(&database, &mut subscription)?;
            subscription.generation = subscription.generation.wrapping_add(fastrand::u32(1..));
            database.put_subscription(id, subscription.generation, &subscription)?;
            Ok(outcome)
        })
    }
}
