//! Byte streams, TLS on top of them, and the listener that accepts them.

mod buffered;
mod caller;
mod listener;
mod network;
mod observed;
pub mod slots;
mod tcp;
pub(crate) mod tls;

pub(crate) use buffered::{BufferedStream, LINGER, READ_BYTES, RecordWriter};
pub(crate) use caller::Caller;
pub(crate) use listener::{
    ConnectionHandler, EVICTED, Greeting, Listener, StopListening, run_handshake,
};
pub use network::{Accepted, Acceptor, Io, Network, Stream};
pub(crate) use tcp::Tcp;
