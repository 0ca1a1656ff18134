//! The INFO line.

use std::net::SocketAddr;

use serde_json::json;

use super::Frame;
use crate::name::Identity;

/// Clients choose their features by nats-server's version. This one brought the last that we have:
/// headers, the status 503 and the lame-duck notice.
const VERSION: &str = "2.2.0";

/// What a node tells its NATS clients of itself.
#[derive(Clone, Debug)]
pub struct Info<'a> {
    /// The node.
    pub node: &'a Identity,
    /// Where the port listens.
    pub listen: SocketAddr,
    /// The most bytes in one message, with its headers.
    pub max_payload: usize,
    /// Whether the port has mutual TLS.
    pub has_tls: bool,
    /// Whether the node is about to shut down.
    pub is_lame_duck: bool,
}

impl Info<'_> {
    /// The line.
    pub fn to_frame(&self) -> Frame {
        let mut info = json!({
            "server_id": self.node.id.to_string(),
            "server_name": self.node.name.as_str(),
            "version": VERSION,
            "go": "",
            "proto": 1,
            "host": self.listen.ip().to_string(),
            "port": self.listen.port(),
            "headers": true,
            "jetstream": false,
            "max_payload": self.max_payload,
            "tls_required": self.has_tls,
            "tls_verify": self.has_tls,
        });
        if self.is_lame_duck {
            info["ldm"] = json!(true);
        }
        Frame::line(format!("INFO {info}"))
    }
}
