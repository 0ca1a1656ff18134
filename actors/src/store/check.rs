//! Reads a whole store, to find damage.

use std::path::Path;

use super::{
    blocks::{Found, read_block},
    database::{Database, Result, Table},
    error::{Fault, StoreError},
    history::read_history,
    open::find_loss,
    records::{Subscription, Topic},
};

/// What a check has found.
#[derive(Debug, Default)]
pub struct CheckReport {
    /// The messages that can be read.
    pub messages: u64,
    /// The topics.
    pub topics: usize,
    /// The subscriptions that can be read.
    pub subscriptions: usize,
    /// Each fault, with its file.
    pub damage: Vec<StoreError>,
}

/// An error means that the check could not be made.
pub(super) fn check(folder: &Path, database: &Database) -> Result<CheckReport> {
    let mut report = CheckReport::default();
    // Before the database is frozen, since a running node notes later messages.
    let loss = find_loss(folder, Some(database));
    report.note(loss.and_then(|loss| loss.map_or(Ok(()), Err)))?;
    report.note(read_history(folder))?;
    database.freeze()?;

    let faults = report.note(database.structural_faults())?.into_iter().flatten();
    let faults =
        Vec::from_iter(faults.map(|it| StoreError::damaged(&database.path, it.replace('\n', " "))));
    report.damage.extend(faults);
    for (_, record) in
        report.note(database.records::<Subscription>(Table::Subscriptions))?.unwrap_or_default()
    {
        match record {
            Some(subscription) => {
                report.subscriptions += usize::from(subscription.forgotten.is_none())
            }
            None => report
                .damage
                .push(StoreError::damaged(&database.path, "a subscription fails its checksum")),
        }
    }
    let (topics, damage) = report.note(Topic::load_all(database))?.unwrap_or_default();
    report.damage.extend(damage);
    for (id, topic) in topics {
        report.topics += 1;
        let mut seq = topic.first;
        while seq < topic.end {
            seq = match report.note(read_block(database, (id, &topic), seq))?.map(|it| it.0) {
                Some(Found::Block(block)) => {
                    report.messages += block.end() - seq;
                    block.end()
                }
                Some(Found::Damage(end, error)) => {
                    report.damage.push(error);
                    end
                }
                None => topic.end,
            };
        }
    }
    Ok(report)
}

impl CheckReport {
    /// Lists damage, and passes on any other failure.
    fn note<T>(&mut self, outcome: Result<T>) -> Result<Option<T>> {
        match outcome {
            Err(error) if error.kind == Fault::Damaged => {
                self.damage.push(error);
                Ok(None)
            }
            outcome => outcome.map(Some),
        }
    }
}
