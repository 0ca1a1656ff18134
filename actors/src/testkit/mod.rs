//! The test harness: probes, and a network in memory.

mod network;
mod pipe;
mod probe;

pub use network::{Link, SimulatedNetwork};
pub use probe::{Event, Probe, ProbeReactor};

pub use crate::runtime::Crash;
