//! The command line: one module per command, each with its `Args` and a `run`.

mod access;
mod bench;
mod cert;
mod check;
mod completions;
mod daemon;
mod demo;
mod failure;
mod init;
mod join;
mod key;
mod logging;
mod man;
mod messaging;
mod node_option;
mod ping;
mod run;
mod runtime;
mod signals;
mod status;
mod store;
mod table;
mod terminal;
mod up;

use std::{panic, process::ExitCode};

use clap::{CommandFactory, Parser, Subcommand};

pub(crate) use self::{
    failure::{Exit, Failure},
    logging::{init_logging, set_log_level},
    runtime::block_on,
    terminal::{print, printable},
};
use crate::stderr;

/// A messaging node for organisations that share a CA but no broker.
#[derive(Debug, Parser)]
#[command(name = "amesh", version, max_term_width = 100, after_long_help = Exit::HELP)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

// A command's help is the doc comment of its `Args`.
#[derive(Debug, Subcommand)]
enum Command {
    Demo(demo::Args),
    Init(init::Args),
    Join(join::Args),
    Run(run::Args),
    Up(up::Args),
    Status(status::Args),
    Ping(ping::Args),
    Check(check::Args),
    Access(access::Args),
    Store(store::Args),
    Cert(cert::Args),
    Key(key::Args),
    Sub(messaging::subscribe::Args),
    Pub(messaging::publish::Args),
    Request(messaging::request::Args),
    Reply(messaging::reply::Args),
    Bench(bench::Args),
    Completions(completions::Args),
    Man(man::Args),
}

impl Command {
    fn run(self) -> Result<(), Failure> {
        // These catch the signals themselves, to drain or to clean up.
        let is_durable = matches!(&self, Self::Sub(args) if args.is_durable());
        if !is_durable && !matches!(self, Self::Run(_) | Self::Up(_) | Self::Demo(_)) {
            signals::exit_on_stop_signals()?;
        }
        match self {
            Self::Demo(args) => demo::run(args),
            Self::Init(args) => init::run(args),
            Self::Join(args) => join::run(args),
            Self::Run(args) => run::run(args),
            Self::Up(args) => up::run(args),
            Self::Status(args) => status::run(args),
            Self::Ping(args) => ping::run(args),
            Self::Check(args) => check::run(args),
            Self::Access(args) => access::run(args),
            Self::Store(args) => store::run(args),
            Self::Cert(args) => cert::run(args),
            Self::Key(args) => key::run(args),
            Self::Sub(args) => messaging::subscribe::run(args),
            Self::Pub(args) => messaging::publish::run(args),
            Self::Request(args) => messaging::request::run(args),
            Self::Reply(args) => messaging::reply::run(args),
            Self::Bench(args) => bench::run(args),
            Self::Completions(args) => completions::run(args, Cli::command()),
            Self::Man(args) => man::run(args, Cli::command()),
        }
    }
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    logging::log_panics();
    let outcome = panic::catch_unwind(run_command);
    stderr::flush();
    outcome.unwrap_or_else(|panic| panic::resume_unwind(panic))
}

fn run_command() -> ExitCode {
    match Cli::parse().command.run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) if failure.is_closed_pipe() => ExitCode::SUCCESS,
        Err(failure) => {
            stderr::write_last(stderr::error_line(&format!("error: {failure}")));
            ExitCode::from(failure.exit() as u8)
        }
    }
}
