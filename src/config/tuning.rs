//! Times, sizes and counts. One table gives each its TOML key, its setter and its range.

use std::time::Duration;

use amesh_actors::settings::Tuning;

use super::{
    ConfigBuilder, ConfigError,
    toml_reader::{Reader, Value},
    values,
};

const GIB: u64 = 1 << 30;

macro_rules! tuning {
    ($($(#[$doc:meta])* $section:ident.$field:ident: $type:ty = $kind:expr;)*) => {
        impl ConfigBuilder {$(
            $(#[$doc])*
            #[doc = concat!("\n\nIn TOML: `", stringify!($field), "` under `[", stringify!($section), "]`.")]
            pub fn $field(mut self, value: $type) -> Self {
                self.tuning.$field = value;
                self
            }
        )*}

        /// `tuning`, overridden by whatever the file sets.
        pub fn read(file: &Reader<'_>, mut tuning: Tuning) -> Result<Tuning, ConfigError> {
            $(if let Some(value) = file.get(key!($section.$field), |value| $kind.read(value))? {
                tuning.$field = value;
            })*
            Ok(tuning)
        }

        /// The key of the first value that is out of range, and what it must be.
        pub fn check(tuning: &Tuning) -> Result<(), (&'static str, String)> {
            $($kind.check(tuning.$field).map_err(|cause| (key!($section.$field), cause))?;)*
            check_memory(tuning).map_err(|cause| ("limits.memory", cause))
        }

        /// Every key of the table.
        pub const KEYS: &[&str] = &[$(key!($section.$field)),*];
    };
}

macro_rules! key {
    ($section:ident.$field:ident) => {
        concat!(stringify!($section), ".", stringify!($field))
    };
}

tuning! {
    /// Threads that carry connections. With one, a message never changes thread.
    node.workers: usize = Count(256);
    /// Whether a worker polls briefly before it sleeps. That shortens quick exchanges,
    /// and can take a whole core while they last.
    node.busy_poll: bool = Flag;
    /// How long a shutdown may take.
    node.drain_timeout: Duration = Time;
    /// Restarts after a panic within one minute before the node gives up.
    node.max_restarts: u32 = Count(1_000_000);

    /// How long a link may be silent before a ping, and how long each ping is waited for.
    p2p.heartbeat_period: Duration = Time;
    /// Unanswered pings before a link is closed.
    p2p.heartbeat_misses: u32 = Count(1_000);
    /// The wait before the first redial. It doubles with each failure.
    p2p.reconnect_interval: Duration = Time;
    /// The longest wait between dials. Equal to the interval, it gives a fixed period.
    p2p.reconnect_cap: Duration = Time;
    /// How long a lost peer is waited for before its messages are given up.
    p2p.peer_wait: Duration = Time;
    /// How often a node reminds its peers of its state when nothing has changed.
    p2p.announce_period: Duration = Time;
    /// Bytes kept for one lost peer.
    p2p.resend_cache: usize = Size(1, 1024 * GIB);
    /// Unacknowledged bytes per peer and channel. To fill a link it must exceed bandwidth times
    /// round-trip time, and it is what a stalled reader costs on each side.
    p2p.window: usize = Size(1, 2 * GIB);
    /// Payload bytes per packet, 256 B to 1 MiB. An urgent message can wait for two packets.
    p2p.packet_size: usize = Size(256, 1 << 20);
    /// Bytes per second sent on each link, or `None` for no limit.
    p2p.send_rate: Option<u64> = Rate;
    /// Bytes per second read from each link, or `None` for no limit.
    p2p.receive_rate: Option<u64> = Rate;

    /// How long a connection may take from its first byte to its login.
    limits.handshake_timeout: Duration = Time;
    /// How long a request is waited for.
    limits.request_timeout: Duration = Time;
    /// How long an SDK may be silent. The Go SDK speaks only every 40 s.
    limits.client_idle_timeout: Duration = Time;
    /// The largest payload, 1 GiB at most.
    limits.max_message: usize = Size(1, GIB);
    /// Bytes per second that this node's clients may send to other nodes; more is refused.
    limits.outgoing_limit: Option<u64> = Rate;
    /// Bytes that all messages in the node may take together. `None` is the largest of 256 MiB,
    /// `total_client_queue` plus twice `resend_cache`, and four times `max_message`.
    limits.memory: Option<usize> = Auto(Size(4 << 20, 4096 * GIB));
    /// Bytes per second that a receiver with a full queue must keep up to slow its publishers. Below
    /// it, a client is closed and a peer is skipped.
    limits.min_rate: u64 = RequiredRate;
    /// Bytes queued for one client before it is cut off.
    limits.client_queue: usize = Size(1, 1024 * GIB);
    /// Bytes queued for all clients together before the longest queues are cut off.
    limits.total_client_queue: usize = Size(1, 1024 * GIB);
    /// Clients connected at once.
    limits.max_clients: usize = Count(10_000_000);
    /// Other nodes, connected or waited for.
    limits.max_peers: usize = Count(100_000);
    /// Unfinished handshakes on each port.
    limits.max_handshakes: usize = Count(1_000_000);
    /// Topics of one client.
    limits.max_client_topics: usize = Count(100_000_000);
    /// Subscriptions on this node, and topics taken from each peer.
    limits.max_node_topics: usize = Count(100_000_000);
    /// Unanswered requests of one client. Sixteen times as many may be open on the whole node.
    limits.max_pending_requests: usize = Count(100_000_000);
}

fn check_memory(tuning: &Tuning) -> Result<(), String> {
    let least = 4 * tuning.max_message as u64;
    if (tuning.memory_limit() as u64) < least {
        let least = size_in_words(least);
        return Err(format!("it must be at least {least}, four times limits.max_message"));
    }
    Ok(())
}

/// A number from 1 to this.
struct Count(u64);

impl Count {
    fn read<T: TryFrom<u64>>(&self, value: Value<'_>) -> Result<T, String> {
        value.number()?.try_into().map_err(|_| self.rule())
    }

    fn check(&self, count: impl TryInto<u64>) -> Result<(), String> {
        let fits = count.try_into().is_ok_and(|count| (1..=self.0).contains(&count));
        if fits { Ok(()) } else { Err(self.rule()) }
    }

    fn rule(&self) -> String {
        format!("it must be from 1 to {}", self.0)
    }
}

/// On or off.
struct Flag;

impl Flag {
    fn read(&self, value: Value<'_>) -> Result<bool, String> {
        value.switch()
    }

    fn check(&self, _: bool) -> Result<(), String> {
        Ok(())
    }
}

/// Bytes, from the first number to the second.
struct Size(u64, u64);

impl Size {
    fn read(&self, value: Value<'_>) -> Result<usize, String> {
        value
            .text()
            .map_or_else(|_| value.number(), values::size)?
            .try_into()
            .map_err(|_| self.rule())
    }

    fn check(&self, size: usize) -> Result<(), String> {
        if (self.0..=self.1).contains(&(size as u64)) { Ok(()) } else { Err(self.rule()) }
    }

    fn rule(&self) -> String {
        format!("it must be from {} to {}", size_in_words(self.0), size_in_words(self.1))
    }
}

/// A size, or one that follows from other settings.
struct Auto(Size);

impl Auto {
    fn read(&self, value: Value<'_>) -> Result<Option<usize>, String> {
        match value.text() {
            Ok(text) if text.trim().eq_ignore_ascii_case("auto") => Ok(None),
            _ => self.0.read(value).map(Some),
        }
    }

    fn check(&self, size: Option<usize>) -> Result<(), String> {
        size.map_or(Ok(()), |size| self.0.check(size))
    }
}

fn size_in_words(bytes: u64) -> String {
    let units = [("TiB", 1 << 40), ("GiB", 1 << 30), ("MiB", 1 << 20), ("KiB", 1 << 10)];
    match units.into_iter().find(|&(_, unit)| bytes >= unit) {
        Some((name, unit)) => format!("{:.2} {name}", bytes as f64 / unit as f64),
        None => format!("{bytes} B"),
    }
}

struct Time;

impl Time {
    fn read(&self, value: Value<'_>) -> Result<Duration, String> {
        values::time(value.text().map_err(|_| r#"a time needs a unit and quotes, like "2s""#)?)
    }

    fn check(&self, time: Duration) -> Result<(), String> {
        let range = Duration::from_millis(1)..=Duration::from_secs(365 * crate::calendar::DAY);
        if range.contains(&time) { Ok(()) } else { Err("it must be from 1 ms to 365 days".into()) }
    }
}

struct Rate;

impl Rate {
    fn read(&self, value: Value<'_>) -> Result<Option<u64>, String> {
        value.text().map_or_else(|_| value.number().map(Some), values::rate)
    }

    fn check(&self, rate: Option<u64>) -> Result<(), String> {
        let fits = rate.is_none_or(|rate| (1..=1024 * GIB).contains(&rate));
        if fits {
            Ok(())
        } else {
            Err(r#"it must be from 1 B/s to 1 TiB/s, or "unlimited""#.into())
        }
    }
}

/// A rate that cannot be unlimited.
struct RequiredRate;

impl RequiredRate {
    const RULE: &str = "it must be from 1 B/s to 1 TiB/s";

    fn read(&self, value: Value<'_>) -> Result<u64, String> {
        Rate.read(value)?.ok_or_else(|| Self::RULE.into())
    }

    fn check(&self, rate: u64) -> Result<(), String> {
        Rate.check(Some(rate)).map_err(|_| Self::RULE.into())
    }
}
