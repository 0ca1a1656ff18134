//! A process that runs nodes: it starts, reloads and drains them.

pub(super) mod expiry;
mod hosted_node;
mod os;

use std::{convert::Infallible, path::PathBuf};

use futures_util::future::{join_all, select_all};
use log::{LevelFilter, error, info, warn};

use self::{
    hosted_node::HostedNode,
    os::{Notice, ReloadSignal, StopSignal},
};
use super::{Failure, block_on, init_logging, set_log_level, signals};
use crate::{Config, config::LogFormat, stderr};

pub(super) const HELP: &str = "\
Signals:
  SIGHUP           reload peers, access rules, allow and deny lists, certificates and [log]
  SIGTERM, Ctrl-C  finish what is in flight, tell the peers and exit; a second one cuts that short

The log goes to stderr. RUST_LOG overrides its level.

A variable such as AMESH_P2P_LISTEN replaces that key of the config.";

/// Runs the nodes of these config files until a signal stops them, or one of them gives up.
pub(super) fn run(files: Vec<PathBuf>) -> Result<(), Failure> {
    block_on(async {
        // First of all: until they are caught, these signals kill the process.
        let (mut stop, reload) = os::catch_signals().map_err(signals::cannot_catch)?;

        let configs: Result<Vec<_>, _> = files.iter().map(Config::load_with_env).collect();
        let configs = configs.map_err(Failure::usage)?;
        set_log_format(configs.iter().map(|config| config.log_format));
        init_logging(log_level(configs.iter().map(|config| config.log_level)));
        raise_descriptor_limit(&configs);
        keep_freed_buffers();

        let mut nodes = Vec::new();
        let outcome = async {
            for (file, config) in files.into_iter().zip(configs) {
                nodes.push(HostedNode::start(file, config).await?);
            }
            os::notify(Notice::Ready("Running"));
            info!("Ready");
            tokio::select! {
                signal = stop.next() => Ok(signal),
                failure = first_failure(&nodes) => Err(failure),
                never = maintain(&nodes, reload) => match never {},
            }
        }
        .await;

        if let Ok(signal) = outcome {
            os::notify(Notice::Stopping);
            info!("Draining on {signal}; a second signal cuts that short");
        }
        let drained = drain(&nodes, stop).await;
        outcome.and(drained).inspect(|()| info!("Stopped"))
    })
}

/// One process has one log, so it takes the most verbose level of any node.
fn log_level(levels: impl Iterator<Item = Option<LevelFilter>>) -> LevelFilter {
    levels.map(|level| level.unwrap_or(LevelFilter::Info)).max().unwrap_or(LevelFilter::Info)
}

/// It is JSON if any node asks for that.
fn set_log_format(formats: impl Iterator<Item = LogFormat>) {
    stderr::set_json(formats.max() == Some(LogFormat::Json));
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

async fn first_failure(nodes: &[HostedNode]) -> Failure {
    select_all(nodes.iter().map(|node| Box::pin(node.failure()))).await.0
}

async fn maintain(nodes: &[HostedNode], mut reload: ReloadSignal) -> Infallible {
    loop {
        let warn_of_expiry = async || {
            join_all(nodes.iter().map(HostedNode::warn_of_expiry)).await;
        };
        tokio::select! {
            never = expiry::daily(warn_of_expiry) => match never {},
            () = reload.next() => reload_all(nodes).await,
        }
    }
}

async fn reload_all(nodes: &[HostedNode]) {
    os::notify(Notice::Reloading);
    let outcomes = join_all(nodes.iter().map(HostedNode::reload)).await;
    set_log_level(log_level(nodes.iter().map(HostedNode::log_level)));
    set_log_format(nodes.iter().map(HostedNode::log_format));
    let mut summary = "Running";
    for (node, outcome) in nodes.iter().zip(outcomes) {
        let file = node.file().display();
        match outcome {
            Ok(unapplied) if unapplied.is_empty() => info!("Reloaded {file}"),
            Ok(unapplied) => {
                warn!("Reloaded {file}, except for what needs a restart: {}", unapplied.join(", "));
            }
            Err(failure) => {
                let name = node.name();
                error!(target: "amesh::audit", event = "reload_failed", node = name; "Reload failed, and nothing changed: {failure}");
                summary = "Running; the last reload failed";
            }
        }
    }
    os::notify(Notice::Ready(summary));
}

async fn drain(nodes: &[HostedNode], mut stop: StopSignal) -> Result<(), Failure> {
    tokio::select! {
        outcomes = join_all(nodes.iter().map(HostedNode::drain)) => outcomes.into_iter().collect(),
        signal = stop.next() => Err(Failure::other(format!("{signal} cut the drain short"))),
    }
}

/// glibc gives the top of its heap back to the kernel after every burst, and then takes page faults for
/// the next. It raises the threshold for that to twice the largest block that has been freed.
fn keep_freed_buffers() {
    drop(std::hint::black_box(Vec::<u8>::with_capacity(2 << 20)));
}
