//! Signals, and notices to systemd.

use std::io;

use log::warn;
use sd_notify::NotifyState;
use tokio::signal::unix::{Signal, SignalKind, signal};

pub(super) fn catch_signals() -> io::Result<(StopSignal, ReloadSignal)> {
    let stop = StopSignal {
        terminate: signal(SignalKind::terminate())?,
        interrupt: signal(SignalKind::interrupt())?,
    };
    Ok((stop, ReloadSignal(signal(SignalKind::hangup())?)))
}

pub(super) struct StopSignal {
    terminate: Signal,
    interrupt: Signal,
}

impl StopSignal {
    /// Waits for the next one, and names it.
    pub(super) async fn next(&mut self) -> &'static str {
        tokio::select! {
            _ = self.terminate.recv() => "SIGTERM",
            _ = self.interrupt.recv() => "Ctrl-C",
        }
    }
}

pub(super) struct ReloadSignal(Signal);

impl ReloadSignal {
    pub(super) async fn next(&mut self) {
        self.0.recv().await;
    }
}

pub(super) enum Notice {
    /// With the line that `systemctl status` shows.
    Ready(&'static str),
    Reloading,
    Stopping,
}

/// Does nothing unless systemd started the process.
pub(super) fn notify(notice: Notice) {
    let sent = match notice {
        Notice::Ready(line) => sd_notify::notify(&[NotifyState::Ready, NotifyState::Status(line)]),
        Notice::Reloading => NotifyState::monotonic_usec_now()
            .and_then(|now| sd_notify::notify(&[NotifyState::Reloading, now])),
        Notice::Stopping => {
            sd_notify::notify(&[NotifyState::Stopping, NotifyState::Status("Draining")])
        }
    };
    if let Err(error) = sent {
        warn!("Cannot notify systemd: {error}");
    }
}
