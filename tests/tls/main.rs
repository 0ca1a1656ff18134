//! Certificates and TLS handshakes, also beside the `openssl` command.

#[path = "../support/mod.rs"]
pub mod support;

mod certificates_through_their_life;
mod names_follow_the_path;
mod tls_chains_beside_openssl;
mod tls_failures_are_named;
mod tls_with_fisco;
mod tls_with_openssl;
