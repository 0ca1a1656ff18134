//! The `[nats]` section.

use std::net::SocketAddr;

use amesh_actors::settings::{IpList, NatsPort, OptionalTlsPort, Port, Settings};
use amesh_protocol::tls::KeyType;

/// The NATS port's settings, before they are checked.
#[derive(Clone, Debug, Default)]
pub(super) struct NatsDraft {
    pub listen: Option<SocketAddr>,
    pub is_plain: bool,
    pub is_handshake_first: bool,
    pub has_sender_headers: bool,
    pub allow_ips: Vec<String>,
}

impl NatsDraft {
    /// With TLS it serves the clients of `sdk`, from the same addresses unless it lists its own.
    /// `allow_ips` is its own list, parsed. An error is the key at fault, and the cause.
    pub fn build(
        self,
        mut allow_ips: IpList,
        sdk: Option<&Port>,
    ) -> Result<Option<NatsPort>, (&'static str, String)> {
        let Some(listen) = self.listen else { return Ok(None) };
        let tls = match sdk {
            _ if self.is_plain && self.is_handshake_first => {
                return Err(("nats.handshake_first", "it needs TLS, and tls is false".into()));
            }
            _ if self.is_plain => None,
            Some(sdk) => {
                if allow_ips.0.is_empty() {
                    allow_ips = sdk.allow_ips.clone();
                }
                Some(sdk.tls.clone())
            }
            None => {
                let cause =
                    "its TLS takes the SDK port's certificates: add [sdk], or set tls = false";
                return Err(("nats.listen", cause.into()));
            }
        };
        Ok(Some(NatsPort {
            port: OptionalTlsPort { listen, tls, allow_ips },
            is_handshake_first: self.is_handshake_first,
            has_sender_headers: self.has_sender_headers,
        }))
    }
}

/// Why NATS clients will refuse the port's certificate, if they will.
pub(super) fn certificate_warning(settings: &Settings) -> Option<String> {
    let certificate = settings.nats.as_ref()?.port.tls.as_ref()?.credentials().certificate();
    let fault = if certificate.public_key().key_type() == Some(KeyType::Secp256k1) {
        "has a secp256k1 key, which NATS clients do not take; it needs an RSA or P-256 key"
    } else if certificate.hosts().is_empty() {
        "names no host, so NATS clients will refuse it; renew it with `amesh cert renew`, and add \
         --host for clients on other machines"
    } else {
        return None;
    };
    Some(format!("the SDK port's certificate, which the NATS port shows too, {fault}"))
}
