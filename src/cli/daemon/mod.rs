//! The life of a process that runs nodes: start, reload, warn, drain.

pub(super) mod expiry;
mod member;
mod os;

use std::{convert::Infallible, path::PathBuf};

use futures_util::future::{join_all, select_all};
use log::{LevelFilter, error, info, warn};

use self::{
    member::Member,
    os::{Notice, ReloadSignal, StopSignal},
};
use super::{Failure, block_on, init_logging, set_log_level, signals};
use crate::Config;

pub(super) const HELP: &str = "\
Signals:
  SIGHUP           reload peers, allow and deny lists, certificates and the log level
  SIGTERM, Ctrl-C  finish what is in flight, tell the peers and exit; a second one cuts that short

The log goes to stderr. RUST_LOG overrides its level.";

/// Runs the nodes of these config files until a signal stops them, or one of them gives up.
pub(super) fn run(files: Vec<PathBuf>) -> Result<(), Failure> {
    block_on(async {
        // First of all: until they are caught, these signals kill the process.
        let (mut stop, reload) = os::catch_signals().map_err(signals::cannot_catch)?;

        let configs: Result<Vec<_>, _> = files.iter().map(Config::load).collect();
        let configs = configs.map_err(Failure::usage)?;
        init_logging(log_level(configs.iter().map(|config| config.log_level)));
        raise_descriptor_limit(&configs);

        let mut members = Vec::new();
        let outcome = async {
            for (file, config) in files.into_iter().zip(configs) {
                members.push(Member::start(file, config).await?);
            }
            os::notify(Notice::Ready("Running"));
            info!("Ready");
            tokio::select! {
                signal = stop.next() => Ok(signal),
                failure = first_failure(&members) => Err(failure),
                never = maintain(&members, reload) => match never {},
            }
        }
        .await;

        if let Ok(signal) = outcome {
            os::notify(Notice::Stopping);
            info!("Draining on {signal}; a second signal cuts that short");
        }
        let drained = drain(&members, stop).await;
        outcome.and(drained).inspect(|()| info!("Stopped"))
    })
}

/// One process has one log, so the most talkative node sets its level.
fn log_level(levels: impl Iterator<Item = Option<LevelFilter>>) -> LevelFilter {
    levels.map(|level| level.unwrap_or(LevelFilter::Info)).max().unwrap_or(LevelFilter::Info)
}

/// The usual soft limit, 1,024, is far below the number of clients that a node admits.
fn raise_descriptor_limit(configs: &[Config]) {
    let tunings = configs.iter().map(|config| &config.settings.tuning);
    let wanted = tunings.map(|tuning| tuning.max_clients.saturating_add(tuning.max_peers) as u64);
    let wanted = wanted.max().unwrap_or(0);
    match rlimit::increase_nofile_limit(u64::MAX) {
        Ok(limit) if limit >= wanted => {}
        Ok(limit) => info!("The limit of {limit} open files is below max_clients plus max_peers"),
        Err(error) => warn!("Cannot raise the limit on open files: {error}"),
    }
}

async fn first_failure(members: &[Member]) -> Failure {
    select_all(members.iter().map(|member| Box::pin(member.failure()))).await.0
}

async fn maintain(members: &[Member], mut reload: ReloadSignal) -> Infallible {
    loop {
        let warn_of_expiry = async || {
            join_all(members.iter().map(Member::warn_of_expiry)).await;
        };
        tokio::select! {
            never = expiry::daily(warn_of_expiry) => match never {},
            () = reload.next() => reload_all(members).await,
        }
    }
}

async fn reload_all(members: &[Member]) {
    os::notify(Notice::Reloading);
    let outcomes = join_all(members.iter().map(Member::reload)).await;
    set_log_level(log_level(members.iter().map(Member::log_level)));
    let mut summary = "Running";
    for (member, outcome) in members.iter().zip(outcomes) {
        let file = member.file().display();
        match outcome {
            Ok(unapplied) if unapplied.is_empty() => info!("Reloaded {file}"),
            Ok(unapplied) => {
                warn!("Reloaded {file}, except for what needs a restart: {}", unapplied.join(", "));
            }
            Err(failure) => {
                error!("Reload failed, and nothing changed: {failure}");
                summary = "Running; the last reload failed";
            }
        }
    }
    os::notify(Notice::Ready(summary));
}

async fn drain(members: &[Member], mut stop: StopSignal) -> Result<(), Failure> {
    tokio::select! {
        outcomes = join_all(members.iter().map(Member::drain)) => outcomes.into_iter().collect(),
        signal = stop.next() => Err(Failure::other(format!("{signal} cut the drain short"))),
    }
}
