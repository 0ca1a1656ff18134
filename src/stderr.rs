//! The commands' stderr: a bounded queue of lines, which a thread of its own writes out.
//!
//! A write to a full pipe or a paused terminal blocks, and must not stop the thread that logs.

use std::{
    collections::VecDeque,
    io::{self, ErrorKind, Write},
    sync::{
        Once,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
    time::{Duration, SystemTime},
};

use amesh_protocol::text::printable_json;
use log::Level;
use parking_lot::{Condvar, Mutex};

/// Lines are dropped while this many bytes wait.
const CAPACITY: usize = 1 << 20;

/// How long a flush waits for a reader that has stalled.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

/// How often a full stderr is tried again, if another process has made it non-blocking.
const RETRY_PERIOD: Duration = Duration::from_millis(10);

static QUEUE: Queue = Queue::new(CAPACITY);
static IS_JSON: AtomicBool = AtomicBool::new(false);

/// Sets whether every line is to be a JSON object.
pub fn set_json(is_json: bool) {
    IS_JSON.store(is_json, Relaxed);
}

pub fn is_json() -> bool {
    IS_JSON.load(Relaxed)
}

/// A line of the JSON log.
pub fn json_line(level: Level, message: &str, fields: Vec<(String, serde_json::Value)>) -> String {
    let time = humantime::format_rfc3339_millis(SystemTime::now()).to_string();
    let head =
        [("time", time), ("level", level.as_str().to_lowercase()), ("message", message.into())];
    let all = head.map(|(key, text)| (key.to_owned(), text.into())).into_iter().chain(fields);
    // A map would sort the keys.
    let members = all.map(|(key, value)| format!("{}:{value}", serde_json::Value::from(key)));
    printable_json(format!("{{{}}}", Vec::from_iter(members).join(","))) + "\n"
}

/// An error that does not pass through the log, as a line in the log's format.
pub fn error_line(text: &str) -> String {
    if is_json() { json_line(Level::Error, text, Vec::new()) } else { format!("{text}\n") }
}

/// Queues `line`, which ends with a newline, or drops it if the queue is full.
pub fn write(line: impl Into<Vec<u8>>) {
    started().push(line.into());
}

/// Queues the line that says why the process ends, even if the queue is full.
pub fn write_last(line: impl Into<Vec<u8>>) {
    started().push_within(usize::MAX, line.into());
}

/// Waits, for a limited time, until all that is queued has been written.
pub fn flush() {
    QUEUE.flush(FLUSH_TIMEOUT);
}

/// How many lines were dropped since the process started.
pub fn dropped_lines() -> u64 {
    QUEUE.state.lock().dropped
}

fn started() -> &'static Queue {
    static WRITER: Once = Once::new();
    WRITER.call_once(|| {
        let writer = thread::Builder::new().name("amesh-stderr".into()).spawn(|| {
            let mut writer = Writer::new(io::stderr());
            loop {
                QUEUE.write_next(&mut writer);
            }
        });
        QUEUE.state.lock().has_no_thread = writer.is_err();
    });
    &QUEUE
}

struct Queue {
    capacity: usize,
    state: Mutex<State>,
    changed: Condvar,
}

struct State {
    entries: VecDeque<Entry>,
    bytes: usize,
    dropped: u64,
    is_writing: bool,
    /// The writer thread could not be started, so callers write to stderr directly.
    has_no_thread: bool,
}

enum Entry {
    Line(Vec<u8>),
    Gap(Gap),
}

/// Lines that were dropped one after another.
struct Gap {
    lines: u64,
    since: SystemTime,
}

impl Queue {
    const fn new(capacity: usize) -> Self {
        let state = State {
            entries: VecDeque::new(),
            bytes: 0,
            dropped: 0,
            is_writing: false,
            has_no_thread: false,
        };
        Self { capacity, state: Mutex::new(state), changed: Condvar::new() }
    }

    fn push(&self, line: Vec<u8>) {
        self.push_within(self.capacity, line);
    }

    fn push_within(&self, capacity: usize, line: Vec<u8>) {
        let mut state = self.state.lock();
        if state.has_no_thread {
            state.dropped += u64::from(io::stderr().write_all(&line).is_err());
        } else if state.bytes < capacity {
            state.bytes += line.len();
            state.entries.push_back(Entry::Line(line));
        } else {
            state.dropped += 1;
            if let Some(Entry::Gap(gap)) = state.entries.back_mut() {
                gap.lines += 1;
            } else {
                state.entries.push_back(Entry::Gap(Gap { lines: 1, since: SystemTime::now() }));
            }
        }
        self.changed.notify_all();
    }

    /// Waits for an entry, and writes it with the queue unlocked.
    fn write_next(&self, writer: &mut Writer<impl Write>) {
        let mut state = self.state.lock();
        self.changed.wait_while(&mut state, |state| state.entries.is_empty());
        let Some(entry) = state.entries.pop_front() else { return };
        state.is_writing = true;
        drop(state);

        let (bytes, failed) = match entry {
            Entry::Line(line) => (line.len(), writer.line(&line).is_err()),
            Entry::Gap(gap) => {
                writer.note(gap);
                // If this fails, it is tried again before the next line.
                let _ = writer.report_gap();
                (0, false)
            }
        };

        let mut state = self.state.lock();
        state.bytes -= bytes;
        state.dropped += u64::from(failed);
        state.is_writing = false;
        self.changed.notify_all();
    }

    fn flush(&self, timeout: Duration) {
        let is_busy = |state: &mut State| state.is_writing || !state.entries.is_empty();
        self.changed.wait_while_for(&mut self.state.lock(), is_busy, timeout);
    }
}

/// Writes lines, and says where some are missing.
struct Writer<W> {
    out: W,
    unreported: Option<Gap>,
}

impl<W: Write> Writer<W> {
    fn new(out: W) -> Self {
        Self { out, unreported: None }
    }

    fn line(&mut self, line: &[u8]) -> io::Result<()> {
        let outcome = self.report_gap().and_then(|()| self.write_all(line));
        if outcome.is_err() {
            self.note(Gap { lines: 1, since: SystemTime::now() });
        }
        outcome
    }

    fn note(&mut self, gap: Gap) {
        match &mut self.unreported {
            Some(earlier) => earlier.lines += gap.lines,
            None => self.unreported = Some(gap),
        }
    }

    fn report_gap(&mut self) -> io::Result<()> {
        if let Some(Gap { lines, since }) = self.unreported {
            let time = humantime::format_rfc3339_millis(since);
            let noun = if lines == 1 { "line" } else { "lines" };
            let message = format!("Dropped {lines} log {noun} here: stderr took no more");
            let report = match is_json() {
                true => json_line(Level::Warn, &message, Vec::new()),
                false => format!("{time} WARN  {message}\n"),
            };
            self.write_all(report.as_bytes())?;
            self.unreported = None;
        }
        Ok(())
    }

    fn write_all(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            match self.out.write(bytes) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Ok(written) => bytes = &bytes[written..],
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => thread::sleep(RETRY_PERIOD),
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Fails once with each of `errors`, and then takes everything.
    #[derive(Default)]
    struct Sink {
        errors: Vec<ErrorKind>,
        taken: Vec<u8>,
    }

    impl Write for Sink {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            match self.errors.pop() {
                Some(error) => Err(error.into()),
                None => self.taken.write(bytes),
            }
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    /// The lines that `queue` writes, without their times.
    fn drain(queue: &Queue, errors: &[ErrorKind]) -> Vec<String> {
        let mut writer = Writer::new(Sink { errors: errors.into(), ..Sink::default() });
        while !queue.state.lock().entries.is_empty() {
            queue.write_next(&mut writer);
        }
        let text = String::from_utf8(writer.out.taken).unwrap();
        text.lines().map(|line| line.rsplit("WARN  ").next().unwrap().to_owned()).collect()
    }

    #[test]
    fn a_full_queue_drops_lines_and_says_how_many_in_their_place() {
        let queue = Queue::new(4);
        for line in ["a\n", "b\n", "c\n", "d\n", "e\n"] {
            queue.push(line.into());
        }
        queue.push_within(usize::MAX, "last\n".into());
        let report = "Dropped 3 log lines here: stderr took no more";
        assert_eq!(drain(&queue, &[]), ["a", "b", report, "last"]);
        queue.push("longer than the queue\n".into());
        assert_eq!(drain(&queue, &[]), ["longer than the queue"]);
        assert_eq!(queue.state.lock().dropped, 3);
    }

    #[test]
    fn a_failed_write_is_counted_and_one_that_would_block_is_repeated() {
        let queue = Queue::new(100);
        for line in ["a\n", "b\n"] {
            queue.push(line.into());
        }
        let lines = drain(&queue, &[ErrorKind::WouldBlock, ErrorKind::StorageFull]);
        assert_eq!(lines, ["Dropped 1 log line here: stderr took no more", "b"]);
        assert_eq!(queue.state.lock().dropped, 1);
    }
}
