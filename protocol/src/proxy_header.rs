//! The header of the PROXY protocol, which load balancers can put before a caller's bytes.
//!
//! No port speaks that protocol. The header is recognised only to name it in the refusal.

/// What to tell the operator.
pub const ADVICE: &str = "a PROXY protocol header, which amesh does not speak; \
                          turn it off on the load balancer (send-proxy, proxy_protocol)";

/// How many bytes [`is_start_of`] needs.
pub const PREFIX_LEN: usize = 4;

/// Whether `input` starts with a header of version 1 or 2.
pub fn is_start_of(input: &[u8]) -> bool {
    input.starts_with(b"PROX") || input.starts_with(b"\r\n\r\n")
}
