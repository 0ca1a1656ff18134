//! What every actor runs on: time, threads, panics and counters.

mod audit;
mod busy_poll;
mod clock;
mod counters;
mod live_count;
mod panics;
mod reports;
mod socket_actor;
mod workers;

pub(crate) use audit::{Audit, Event, Party};
pub(crate) use busy_poll::note_read;
#[cfg(feature = "testkit")]
pub(crate) use clock::Alarm;
pub(crate) use clock::{ExpiryTimer, now, wall_micros, wall_time};
pub(crate) use counters::{Counter, LOG_PERIOD};
pub(crate) use live_count::{LiveCount, LiveGuard};
#[cfg(feature = "testkit")]
pub use panics::Crash;
pub(crate) use panics::Panics;
pub use panics::{Fatal, panic_message};
pub(crate) use reports::{LogPrefix, Losses};
pub(crate) use socket_actor::{Driver, Receive, SocketActor, earliest};
pub(crate) use workers::Workers;
