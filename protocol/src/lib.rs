//! The protocols of amesh, free of sockets, clocks and actors.
//!
//! Bytes and time go in; bytes, events and the next deadline come out. This crate is an
//! implementation detail of `amesh`, which is the only public API.

pub mod abef;
pub mod access;
pub mod amop;
pub mod close;
mod compact;
pub mod envelope;
pub mod fisco;
pub mod flow;
pub mod identity;
pub mod link;
pub mod mesh;
pub mod name;
pub mod nats;
pub mod pattern;
pub mod private;
pub mod proxy_header;
pub mod sdk;
pub mod sdk3;
pub mod state;
pub mod text;
pub mod tls;
pub mod topic;
pub mod websocket;

pub use compact::Malformed;
