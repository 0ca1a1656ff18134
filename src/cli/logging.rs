//! The log: one line per event, on stderr.

use std::{env, io::Write};

use log::LevelFilter;

use super::printable;

/// Filters in the syntax of `env_logger`. When set, it overrides every other log level.
const FILTER_VARIABLE: &str = "RUST_LOG";

/// Starts the log at `level`.
pub fn init_logging(level: LevelFilter) {
    let mut builder = env_logger::Builder::new();
    match filters() {
        Some(filters) => builder.parse_filters(&filters),
        // Our own records are limited by `log::max_level`, which can change later.
        None => builder.filter_level(LevelFilter::Warn).filter_module("amesh", LevelFilter::Trace),
    };
    builder.format(|out, record| {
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

fn filters() -> Option<String> {
    env::var(FILTER_VARIABLE).ok().filter(|filters| !filters.is_empty())
}
