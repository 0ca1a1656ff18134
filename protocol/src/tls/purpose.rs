//! The two uses of a certificate in TLS.

use std::fmt;

/// A side of a TLS connection, as an extended key usage names it.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Purpose {
    /// The side that accepts.
    Server,
    /// The side that dials.
    Client,
}

impl fmt::Display for Purpose {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Server => "serverAuth",
            Self::Client => "clientAuth",
        })
    }
}
