//! The mesh beyond this node's own links: what peers tell of it, and the links that follow from that.
//!
//! `survey` reads and writes the entries, `tunnelling` and `discovery` make links, and `relay` takes
//! the tunnels that other nodes open.

mod actor;
mod discovery;
mod relay;
mod survey;
mod tunnelling;

pub(crate) use actor::{DescribeMesh, Mesh};
