//! Signals, and notices to systemd.

use std::{
    io,
    time::{Duration, Instant},
};

use log::warn;
use sd_notify::NotifyState;
use tokio::signal::unix::{Signal, SignalKind, signal};

/// A wrapper such as `timeout` signals its child and then its whole group. That is one request.
const ECHO_TIME: Duration = Duration::from_millis(100);

pub(super) fn catch_signals() -> io::Result<(StopSignal, ReloadSignal)> {
    let stop = StopSignal {
        terminate: signal(SignalKind::terminate())?,
        interrupt: signal(SignalKind::interrupt())?,
        last: None,
    };
    Ok((stop, ReloadSignal(signal(SignalKind::hangup())?)))
}

pub(super) struct StopSignal {
    terminate: Signal,
    interrupt: Signal,
    last: Option<Arrival>,
}

impl StopSignal {
    /// Waits for the next stop signal, and returns its name.
    pub(super) async fn next(&mut self) -> &'static str {
        loop {
            let name = tokio::select! {
                _ = self.terminate.recv() => "SIGTERM",
                _ = self.interrupt.recv() => "Ctrl-C",
            };
            let arrival = Arrival { name, at: Instant::now() };
            if !self.last.is_some_and(|last| arrival.echoes(last)) {
                self.last = Some(arrival);
                return name;
            }
        }
    }
}

#[derive(Clone, Copy)]
struct Arrival {
    name: &'static str,
    at: Instant,
}

impl Arrival {
    fn echoes(self, earlier: Self) -> bool {
        self.name == earlier.name && self.at < earlier.at + ECHO_TIME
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_same_signal_a_moment_later_is_an_echo() {
        let first = Arrival { name: "SIGTERM", at: Instant::now() };
        assert!(Arrival { at: first.at + ECHO_TIME / 2, ..first }.echoes(first));
        assert!(!Arrival { at: first.at + ECHO_TIME, ..first }.echoes(first));
        assert!(!Arrival { name: "Ctrl-C", ..first }.echoes(first));
    }
}
