//! A client's settings, and their limits.

use std::time::Duration;

const MIB: usize = 1 << 20;

/// Longer timeouts are cut to this, so that a deadline can always be computed.
pub(super) const LONGEST_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 60 * 60);

/// The largest payload that any node may be set to carry.
pub(super) const LARGEST_PAYLOAD: usize = 1 << 30;

/// The setters of [`Builder`](super::Builder) describe the fields.
#[derive(Clone, Copy, Debug)]
pub(super) struct Settings {
    pub timeout: Duration,
    pub heartbeat_period: Duration,
    pub reconnect_interval: Duration,
    pub reconnect_cap: Duration,
    pub send_queue: usize,
    pub receive_queue: usize,
    pub max_message: usize,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            timeout: Duration::from_secs(10),
            heartbeat_period: Duration::from_secs(2),
            reconnect_interval: Duration::from_millis(100),
            reconnect_cap: Duration::from_secs(5),
            send_queue: 8 * MIB,
            receive_queue: 16 * MIB,
            max_message: 32 * MIB,
        }
    }
}
