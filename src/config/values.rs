//! Addresses, sizes, rates and times as people write them. An error is the cause, in words.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use ipnet::IpNet;

/// An address to listen on.
pub fn listen_address(text: &str) -> Result<SocketAddr, String> {
    text.trim().to_lowercase().replacen("localhost:", "127.0.0.1:", 1).parse().map_err(|_| {
        format!(r#"{text:?} is not an IP address and port, like "0.0.0.0:7400" or "[::1]:7400""#)
    })
}

/// Where a program on this machine reaches a port that listens on `address`.
pub fn local_address(address: SocketAddr) -> SocketAddr {
    match address {
        _ if !address.ip().is_unspecified() => address,
        SocketAddr::V4(_) => (Ipv4Addr::LOCALHOST, address.port()).into(),
        SocketAddr::V6(_) => (Ipv6Addr::LOCALHOST, address.port()).into(),
    }
}

/// Checks the form of a peer's `host:port` and returns the port. The name is resolved on each dial.
pub fn check_peer(text: &str) -> Result<u16, String> {
    let is_name = |host: &str| {
        !host.is_empty() && host.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c))
    };
    let port = match (text.parse::<SocketAddr>(), text.rsplit_once(':')) {
        (Ok(literal), _) => Some(literal.port()),
        _ if text.parse::<Ipv6Addr>().is_ok() => None,
        (_, Some((host, port))) if is_name(host) => port.parse().ok(),
        _ => None,
    };
    port.filter(|&port| port != 0).ok_or_else(|| {
        format!(r#"{text:?} is not a host and port, like "node1.example:7400" or "[::1]:7400""#)
    })
}

/// An address or a CIDR range.
pub fn ip_range(text: &str) -> Result<IpNet, String> {
    let text = text.trim();
    text.parse()
        .or_else(|_| text.parse::<IpAddr>().map(IpNet::from))
        .map_err(|_| format!(r#"{text:?} is not an IP address or a range like "10.0.0.0/8""#))
}

/// A time such as `500ms` or `1m 30s`.
pub fn time(text: &str) -> Result<Duration, String> {
    // Only `M` differs by case, and nobody means months here.
    humantime::parse_duration(&text.trim().to_lowercase())
        .map_err(|_| format!(r#"{text:?} is not a time with a unit, like "500ms", "2s" or "1m""#))
}

/// A size such as `64 MiB`, in bytes.
pub fn size(text: &str) -> Result<u64, String> {
    bytes(text).ok_or_else(|| format!(r#"{text:?} is not a size, like "512 KiB" or "64 MiB""#))
}

/// A rate such as `10 MiB/s` or `100 Mbit/s`, in bytes per second, or `unlimited`.
pub fn rate(text: &str) -> Result<Option<u64>, String> {
    let lower = text.trim().to_lowercase();
    let amount = lower.strip_suffix("/s").unwrap_or(&lower);
    let rate = match amount.strip_suffix("it") {
        _ if ["unlimited", "none"].contains(&amount) => return Ok(None),
        Some(bits) => bytes(bits).map(|bits| bits / 8),
        // `Mb` is megabits to some people and megabytes to others.
        None if text.contains('b') && text != lower => None,
        None => bytes(amount),
    };
    rate.map(Some).ok_or_else(|| {
        format!(r#"{text:?} is not a rate, like "10 MiB/s", "100 Mbit/s" or "unlimited""#)
    })
}

fn bytes(text: &str) -> Option<u64> {
    let text = text.trim().to_lowercase();
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let unit: u64 = match unit {
        "" | "b" => 1,
        "kb" => 1_000,
        "mb" => 1_000_000,
        "gb" => 1_000_000_000,
        "kib" => 1 << 10,
        "mib" => 1 << 20,
        "gib" => 1 << 30,
        _ => return None,
    };
    let number: f64 = number.trim().replace('_', "").parse().ok()?;
    // The cast saturates, and the range of each setting then refuses the result.
    (number >= 0.0).then(|| (number * unit as f64).round() as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_take_binary_and_decimal_units() {
        for (text, bytes) in [("64 MiB", 64 << 20), ("1.5kib", 1536), ("2MB", 2_000_000), ("9", 9)]
        {
            assert_eq!(size(text), Ok(bytes), "{text}");
        }
        for text in ["", "MiB", "-1", "64M", "1,5 MiB", "1e3", "六 MiB"] {
            assert!(size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn rates_tell_bits_from_bytes() {
        assert_eq!(rate("10 MiB/s"), Ok(Some(10 << 20)));
        assert_eq!(rate("100 Mbit/s"), Ok(Some(12_500_000)));
        assert_eq!(rate("Unlimited"), Ok(None));
        assert!(rate("100 Mb/s").is_err());
    }

    #[test]
    fn times_need_a_unit() {
        assert_eq!(time("500 ms"), Ok(Duration::from_millis(500)));
        assert_eq!(time("1M 30S"), Ok(Duration::from_secs(90)));
        assert!(time("30").is_err());
    }

    #[test]
    fn a_peer_is_a_host_and_a_port() {
        for text in ["a.example:1", "10.0.0.1:1", "[::1]:1"] {
            assert_eq!(check_peer(text), Ok(1));
        }
        for text in ["a", "a:", ":1", "a:0", "a:65536", "::1", "::1:7400", "tcp://a:1", "a b:1"] {
            assert!(check_peer(text).is_err(), "{text}");
        }
    }
}
