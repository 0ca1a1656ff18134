//! What bounds a node's messages: the memory budget, and the credits that pace each source.

mod credit;
mod frame_gate;
mod memory;
mod read_budget;

pub(crate) use credit::{BATCH_BYTES, Credit, Holds, Pressure, SharedCredit};
pub(crate) use frame_gate::{FrameGate, LARGE_FRAME, Unfinished};
pub(crate) use memory::{Charge, Memory};
pub(crate) use read_budget::ReadBudget;
