//! The log: one line per event, on stderr.

use std::{
    backtrace::{Backtrace, BacktraceStatus},
    env,
    io::{self, Write},
    panic, thread,
};

use amesh_actors::panic_message;
use env_logger::Target;
use log::{LevelFilter, kv};

use super::printable;
use crate::stderr;

/// Filters in the syntax of `env_logger`. When set, it overrides every other log level.
const FILTER_VARIABLE: &str = "RUST_LOG";

/// What the standard library says just before it aborts the process.
const ABORT_MESSAGES: [&str; 2] =
    ["panic in a destructor during cleanup", "panic in a function that cannot unwind"];

/// Starts the log at `level`.
pub fn init_logging(level: LevelFilter) {
    let mut builder = env_logger::Builder::new();
    match filters() {
        Some(filters) => builder.parse_filters(&filters),
        // Our own records are limited by `log::max_level`, which can change later.
        None => builder.filter_level(LevelFilter::Warn).filter_module("amesh", LevelFilter::Trace),
    };
    builder.target(Target::Pipe(Box::new(QueuedStderr)));
    // env_logger cannot tell that this target ends on a terminal.
    builder.write_style(anstream::AutoStream::choice(&io::stderr()).into());
    builder.format(|out, record| {
        if stderr::is_json() {
            let mut fields = Fields::default();
            record.key_values().visit(&mut fields).map_err(io::Error::other)?;
            let message = record.args().to_string();
            return out.write_all(stderr::json_line(record.level(), &message, fields.0).as_bytes());
        }
        let (time, level) = (out.timestamp_millis(), record.level());
        let style = out.default_level_style(level);
        // Escaping here means that no topic or client name can forge a line, whoever logs it.
        let message = record.args().to_string();
        writeln!(out, "{time} {style}{level:5}{style:#} {}", printable(&message))
    });
    if builder.try_init().is_ok() {
        set_log_level(level);
    }
}

/// Changes the level of the running log.
pub fn set_log_level(level: LevelFilter) {
    if filters().is_none() {
        log::set_max_level(level);
    }
}

/// Reports panics through the queue. The standard hook would block a node on a full stderr.
pub fn log_panics() {
    panic::set_hook(Box::new(|info| {
        let (thread, message) = (thread::current(), panic_message(info.payload()));
        let name = thread.name().unwrap_or("<unnamed>");
        let location = info.location().map(ToString::to_string).unwrap_or_default();
        let mut report = printable(&format!("thread '{name}' panicked at {location}: {message}"));
        let backtrace = Backtrace::capture();
        if backtrace.status() == BacktraceStatus::Captured {
            report += &format!("\n{}", backtrace.to_string().trim_end());
        }
        stderr::write(stderr::error_line(&report));
        if ABORT_MESSAGES.contains(&message) {
            stderr::flush();
        }
    }));
}

/// A record's keys and values. The counts among them are numbers.
#[derive(Default)]
struct Fields(Vec<(String, serde_json::Value)>);

impl kv::VisitSource<'_> for Fields {
    fn visit_pair(&mut self, key: kv::Key<'_>, value: kv::Value<'_>) -> Result<(), kv::Error> {
        let value = value.to_u64().map_or_else(|| value.to_string().into(), Into::into);
        self.0.push((key.to_string(), value));
        Ok(())
    }
}

/// env_logger hands over each record in one write.
struct QueuedStderr;

impl Write for QueuedStderr {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        stderr::write(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn filters() -> Option<String> {
    env::var(FILTER_VARIABLE).ok().filter(|filters| !filters.is_empty())
}

#[cfg(test)]
mod tests {
    use std::{process::Command, sync::mpsc, time::Duration};

    use super::*;

    const IS_CHILD: &str = "AMESH_TEST_PANIC_HOOK";

    /// The hook is the whole process's, so the test runs itself again in a process of its own.
    #[test]
    fn a_panic_does_not_wait_for_a_stalled_stderr_and_keeps_its_place() {
        if env::var_os(IS_CHILD).is_some() {
            return panic_while_stderr_is_stalled();
        }
        let mut child = Command::new(env::current_exe().unwrap());
        child.args(["--nocapture", "a_panic_does_not_wait_for_a_stalled_stderr"]);
        let output = child.env(IS_CHILD, "1").env("RUST_BACKTRACE", "0").output().unwrap();
        let log = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.success(), "{log}");
        let lines: Vec<_> = log.lines().collect();
        assert!(matches!(lines[..], ["before", it, "after"] if it.ends_with(r": a\nb")), "{log}");
    }

    fn panic_while_stderr_is_stalled() {
        log_panics();
        let stall = io::stderr().lock();
        let (done, wait) = mpsc::channel();
        thread::spawn(move || {
            stderr::write("before\n");
            panic::catch_unwind(|| panic!("a\nb")).unwrap_err();
            stderr::write("after\n");
            done.send(()).unwrap();
        });
        wait.recv_timeout(Duration::from_secs(60)).unwrap();
        drop(stall);
        stderr::flush();
    }
}
