//! The SQLite database: its format, and every statement that the node runs on it.

use std::{
    fs,
    path::{Path, PathBuf},
    time::Duration,
};

use amesh_protocol::amop::durable::{StoredId, record};
use rusqlite::{Connection, OpenFlags, OptionalExtension, Params, Row, params};
use serde::{Serialize, de::DeserializeOwned};

use super::error::{Fault, StoreError};

pub(super) const FILE: &str = "messages.db";

/// `amsh`, and the version of the tables below, both in the file's header.
const APPLICATION_ID: i64 = 0x616d_7368;
const FORMAT: i64 = 1;

/// Smaller pages take more system calls, and larger ones more bytes for a single message.
const PAGE_SIZE: u64 = 8192;

/// A `record` has a checksum, and so has a block's `data`. A `time` is when a message was stored. It
/// rises with each message, and so serves as its number. A run lasts while a node has the store open.
const SCHEMA: &str = "
    CREATE TABLE totals (id INTEGER PRIMARY KEY, record BLOB NOT NULL);
    CREATE TABLE topics (id INTEGER PRIMARY KEY, record BLOB NOT NULL);
    CREATE TABLE subscriptions (id INTEGER PRIMARY KEY, generation INTEGER NOT NULL, record BLOB NOT NULL);
    CREATE TABLE blocks (time INTEGER PRIMARY KEY, topic INTEGER NOT NULL, first INTEGER NOT NULL, data BLOB NOT NULL);
    CREATE UNIQUE INDEX blocks_in_order ON blocks (topic, first);
    CREATE TABLE ids (key BLOB PRIMARY KEY, time INTEGER NOT NULL) WITHOUT ROWID;
    CREATE TABLE id_groups (time INTEGER PRIMARY KEY, keys BLOB NOT NULL);
    CREATE TABLE earlier_runs (run INTEGER PRIMARY KEY, last_time INTEGER NOT NULL);
";

/// How long a node and a command wait for each other's writes: this many milliseconds.
const BUSY_TRIES: i32 = 5000;

pub(super) type Result<T> = std::result::Result<T, StoreError>;

/// The tables that hold one record for each ID.
#[derive(Clone, Copy)]
pub(super) enum Table {
    Totals,
    Topics,
    Subscriptions,
}

impl Table {
    fn name(self) -> &'static str {
        match self {
            Self::Totals => "totals",
            Self::Topics => "topics",
            Self::Subscriptions => "subscriptions",
        }
    }
}

/// The bytes of the file.
#[derive(Clone, Copy)]
pub(super) struct Size {
    pub used: u64,
    pub free: u64,
}

/// Where a block is.
#[derive(Clone, Copy)]
pub(super) struct BlockKey {
    pub time: u64,
    pub first: u64,
}

pub(super) struct Database {
    connection: Connection,
    pub path: PathBuf,
}

/// Opening, and the file as a whole.
impl Database {
    /// Opens it without changing anything. `None` if it has no tables yet.
    pub fn open_to_read(folder: &Path) -> Result<Option<Self>> {
        let path = folder.join(FILE);
        let length = |path: &Path| fs::metadata(path).map_or(0, |it| it.len());
        if length(&path) == 0 {
            // SQLite would delete the log.
            return match length(&wal_path(folder)) {
                0 => Ok(None),
                _ => Err(StoreError::damaged(&path, "it is empty or missing, and its log is not")),
            };
        }
        let database = Self::connect(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
        let damaged = |what| Err(StoreError::damaged(&database.path, what));
        match (database.pragma("application_id")?, database.pragma("user_version")?) {
            (0, 0) if database.pragma("schema_version")? <= 1 => Ok(None),
            (APPLICATION_ID, FORMAT) => Ok(Some(database)),
            (APPLICATION_ID, version) if version > FORMAT => {
                let cause = format!(
                    "it has the format {version}, and this release of amesh reads only up to {FORMAT}"
                );
                Err(StoreError::new(&database.path, Fault::NotOurs, cause))
            }
            _ => damaged("its header is not that of an amesh store"),
        }
    }

    /// Opens one that [`Database::open_to_read`] has passed.
    pub fn open_to_write(folder: &Path, is_new: bool) -> Result<Self> {
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_CREATE;
        let database = Self::connect(folder.join(FILE), flags)?;
        if database.wrap(database.connection.is_readonly("main"))? {
            return Err(StoreError::new(&database.path, Fault::Io, "it is read-only"));
        }
        // `fullfsync` is for macOS, whose fsync stops at the drive's cache.
        database
            .run("PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA cell_size_check = ON")?;
        if is_new {
            database.run(&format!(
                "PRAGMA page_size = {PAGE_SIZE}; PRAGMA auto_vacuum = INCREMENTAL"
            ))?;
        }
        database.run("PRAGMA journal_mode = WAL")?;
        if is_new {
            let header =
                format!("PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {FORMAT}");
            database.write(|| database.run(SCHEMA).and_then(|()| database.run(&header)))?;
            database.run("PRAGMA wal_checkpoint(TRUNCATE)")?;
        }
        Ok(database)
    }

    fn connect(path: PathBuf, flags: OpenFlags) -> Result<Self> {
        let mut connection =
            Connection::open_with_flags(&path, flags | OpenFlags::SQLITE_OPEN_NO_MUTEX)
                .map_err(|error| StoreError::sqlite(&path, error))?;
        connection.set_prepared_statement_cache_capacity(64);
        // A busy node leaves only short gaps between its commits, so they are looked for often.
        let wait = |tries| {
            std::thread::sleep(Duration::from_millis(1));
            tries < BUSY_TRIES
        };
        connection.busy_handler(Some(wait)).map_err(|error| StoreError::sqlite(&path, error))?;
        Ok(Self { connection, path })
    }

    /// Keeps the write-ahead log near `bytes`.
    pub fn limit_wal(&self, bytes: u64) -> Result<()> {
        let pages = bytes / PAGE_SIZE;
        self.run(&format!(
            "PRAGMA wal_autocheckpoint = {pages}; PRAGMA journal_size_limit = {}",
            2 * bytes
        ))
    }

    /// Runs `work` as one transaction. Success means that it is on disk.
    pub fn write<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.execute("BEGIN IMMEDIATE", [])?;
        let outcome = work().and_then(|value| self.execute("COMMIT", []).map(|_| value));
        if !self.connection.is_autocommit() {
            self.execute("ROLLBACK", [])?;
        }
        outcome
    }

    /// From now on, reads see the database as it is now, whatever a node writes.
    pub fn freeze(&self) -> Result<()> {
        self.run("BEGIN")
    }

    pub fn size(&self) -> Result<Size> {
        let count = |sql| self.row(sql, [], |row| number(row, 0)).map(Option::unwrap_or_default);
        let (pages, free) = (count("PRAGMA page_count")?, count("PRAGMA freelist_count")?);
        Ok(Size { used: pages.saturating_sub(free) * PAGE_SIZE, free: free * PAGE_SIZE })
    }

    /// Gives up to `bytes` of free pages back to the file system.
    pub fn shrink(&self, bytes: u64) -> Result<()> {
        let sql = format!("PRAGMA incremental_vacuum({})", bytes / PAGE_SIZE);
        self.write(|| self.rows(&sql, [], |_| Ok(())).map(drop))?;
        self.run("PRAGMA wal_checkpoint(PASSIVE)")
    }

    /// Changes when another process has written.
    pub fn data_version(&self) -> Result<i64> {
        self.pragma("data_version")
    }

    /// What SQLite finds wrong with its own structures.
    pub fn structural_faults(&self) -> Result<Vec<String>> {
        let lines = self.rows("PRAGMA integrity_check(20)", [], |row| row.get::<_, String>(0))?;
        Ok(lines.into_iter().filter(|line| line != "ok").collect())
    }

    /// Writes a copy of it, as it is at one moment, to a new file.
    pub fn copy_to(&self, file: &Path) -> Result<()> {
        let name = file
            .to_str()
            .ok_or_else(|| StoreError::new(file, Fault::Io, "its name is not UTF-8"))?;
        self.execute("VACUUM INTO ?", [name]).map(drop)
    }
}

/// Records.
impl Database {
    /// Each record with its ID. A damaged one is `None`.
    pub fn records<T: DeserializeOwned>(&self, table: Table) -> Result<Vec<(u64, Option<T>)>> {
        self.rows(&format!("SELECT id, record FROM {} ORDER BY id", table.name()), [], |row| {
            Ok((number(row, 0)?, row.get_ref(1)?.as_blob().ok().and_then(record::open)))
        })
    }

    pub fn put_totals(&self, totals: &impl Serialize) -> Result<()> {
        self.execute("REPLACE INTO totals VALUES (0, ?)", [record::seal(totals)]).map(drop)
    }

    pub fn put_topic(&self, id: u64, topic: &impl Serialize) -> Result<()> {
        self.execute("REPLACE INTO topics VALUES (?, ?)", params![id as i64, record::seal(topic)])
            .map(drop)
    }

    pub fn put_subscription(&self, id: u64, generation: u32, value: &impl Serialize) -> Result<()> {
        let sql = "REPLACE INTO subscriptions VALUES (?, ?, ?)";
        self.execute(sql, params![id as i64, generation, record::seal(value)]).map(drop)
    }

    /// Leaves the subscription alone if a command has changed it since it had `generation`.
    pub fn update_subscription(
        &self,
        id: u64,
        generation: u32,
        value: &impl Serialize,
    ) -> Result<()> {
        let sql = "UPDATE subscriptions SET record = ? WHERE id = ? AND generation = ?";
        self.execute(sql, params![record::seal(value), id as i64, generation]).map(drop)
    }

    pub fn delete(&self, table: Table, id: u64) -> Result<()> {
        self.execute(&format!("DELETE FROM {} WHERE id = ?", table.name()), [id as i64]).map(drop)
    }

    pub fn put_earlier_run(&self, last: StoredId) -> Result<()> {
        self.execute("REPLACE INTO earlier_runs VALUES (?, ?)", [last.run as i64, last.time as i64])
            .map(drop)
    }

    /// The time of the last message of an earlier run.
    pub fn end_of_run(&self, run: u64) -> Result<Option<u64>> {
        self.row("SELECT last_time FROM earlier_runs WHERE run = ?", [run as i64], |row| {
            number(row, 0)
        })
    }
}

/// Blocks.
impl Database {
    pub fn insert_block(&self, topic: u64, key: BlockKey, data: &[u8]) -> Result<()> {
        let values = params![key.time as i64, topic as i64, key.first as i64, data];
        self.execute("INSERT INTO blocks VALUES (?, ?, ?, ?)", values).map(drop)
    }

    /// The last block of a topic that starts at or before `seq`.
    pub fn block_at(&self, topic: u64, seq: u64) -> Result<Option<BlockKey>> {
        let sql = "SELECT time, first FROM blocks WHERE topic = ? AND first <= ? ORDER BY first DESC LIMIT 1";
        self.row(sql, [topic as i64, seq as i64], block_key)
    }

    /// The first that starts at or after it.
    pub fn block_from(&self, topic: u64, seq: u64) -> Result<Option<BlockKey>> {
        let sql =
            "SELECT time, first FROM blocks WHERE topic = ? AND first >= ? ORDER BY first LIMIT 1";
        self.row(sql, [topic as i64, seq as i64], block_key)
    }

    pub fn block_data(&self, key: BlockKey) -> Result<Option<Vec<u8>>> {
        self.row("SELECT data FROM blocks WHERE time = ?", [key.time as i64], |row| row.get(0))
    }

    /// Returns its length.
    pub fn delete_block(&self, topic: u64, key: BlockKey) -> Result<u64> {
        // A damaged index must not lead to another block.
        let sql = "DELETE FROM blocks WHERE time = ? AND +topic = ? AND +first = ? RETURNING length(data)";
        let length =
            self.row(sql, [key.time as i64, topic as i64, key.first as i64], |row| number(row, 0))?;
        length.ok_or_else(|| {
            StoreError::damaged(&self.path, "its index names a block that is missing")
        })
    }

    /// The highest ID of a topic, even of one whose record is damaged or lost.
    pub fn last_topic(&self) -> Result<u64> {
        let sql = "SELECT max(ifnull((SELECT max(id) FROM topics), 0), ifnull((SELECT max(topic) FROM blocks), 0))";
        self.row(sql, [], |row| number(row, 0)).map(Option::unwrap_or_default)
    }
}

/// Publishers' IDs.
impl Database {
    /// Adds an ID, or returns the time of the message that has it already.
    pub fn insert_id(&self, key: &[u8], time: u64) -> Result<Option<u64>> {
        match self.execute("INSERT OR IGNORE INTO ids VALUES (?, ?)", params![key, time as i64])? {
            0 => self.find_id(key),
            _ => Ok(None),
        }
    }

    pub fn find_id(&self, key: &[u8]) -> Result<Option<u64>> {
        self.row("SELECT time FROM ids WHERE key = ?", [key], |row| number(row, 0))
    }

    /// Lists the IDs of one commit, each after its length, so that they can be removed in their order.
    pub fn insert_id_group(&self, time: u64, keys: &[u8]) -> Result<()> {
        self.execute("INSERT INTO id_groups VALUES (?, ?)", params![time as i64, keys]).map(drop)
    }

    pub fn oldest_id_time(&self) -> Result<Option<u64>> {
        self.row("SELECT time FROM id_groups ORDER BY time LIMIT 1", [], |row| number(row, 0))
    }

    /// Removes a group with its IDs, and returns how many they were and the group's length.
    pub fn delete_id_group(&self, time: u64) -> Result<(usize, usize)> {
        let sql = "DELETE FROM id_groups WHERE time = ? RETURNING keys";
        let keys: Vec<u8> = self.row(sql, [time as i64], |row| row.get(0))?.unwrap_or_default();
        let (mut rest, mut count) = (&keys[..], 0);
        while let Some(key) =
            rest.split_off_first().and_then(|&length| rest.split_off(..length.into()))
        {
            self.execute("DELETE FROM ids WHERE key = ?", [key])?;
            count += 1;
        }
        Ok((count, keys.len()))
    }
}

impl Database {
    fn run(&self, sql: &str) -> Result<()> {
        self.wrap(self.connection.execute_batch(sql))
    }

    fn pragma(&self, name: &str) -> Result<i64> {
        self.wrap(self.connection.pragma_query_value(None, name, |row| row.get(0)))
    }

    fn execute(&self, sql: &str, values: impl Params) -> Result<usize> {
        self.wrap(self.connection.prepare_cached(sql).and_then(|mut it| it.execute(values)))
    }

    fn row<T>(
        &self,
        sql: &str,
        values: impl Params,
        read: impl FnOnce(&Row<'_>) -> rusqlite::Result<T>,
    ) -> Result<Option<T>> {
        self.wrap(
            self.connection
                .prepare_cached(sql)
                .and_then(|mut it| it.query_row(values, read).optional()),
        )
    }

    fn rows<T>(
        &self,
        sql: &str,
        values: impl Params,
        read: impl FnMut(&Row<'_>) -> rusqlite::Result<T>,
    ) -> Result<Vec<T>> {
        self.wrap(
            self.connection.prepare(sql).and_then(|mut it| it.query_map(values, read)?.collect()),
        )
    }

    fn wrap<T>(&self, outcome: rusqlite::Result<T>) -> Result<T> {
        outcome.map_err(|error| StoreError::sqlite(&self.path, error))
    }
}

/// SQLite's write-ahead log.
pub(super) fn wal_path(folder: &Path) -> PathBuf {
    folder.join(format!("{FILE}-wal"))
}

fn number(row: &Row<'_>, column: usize) -> rusqlite::Result<u64> {
    row.get::<_, i64>(column).map(|it| it as u64)
}

fn block_key(row: &Row<'_>) -> rusqlite::Result<BlockKey> {
    Ok(BlockKey { time: number(row, 0)?, first: number(row, 1)? })
}
