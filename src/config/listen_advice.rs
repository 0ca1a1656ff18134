//! Which `listen` line to suggest to a file that lacks one.

/// The sections that have a port, in the order in which their ports usually follow each other.
const SECTIONS: [&str; 5] = ["p2p", "sdk", "admin", "abef", "nats"];

const P2P_PORT: u16 = 7400;

/// Says what to add under `[section]` of the TOML file `text`, with a port that it does not use.
pub fn listen_advice(text: &str, section: &str) -> String {
    let file: toml::Table = text.parse().unwrap_or_default();
    let port_of = |address: &toml::Value| address.as_str()?.trim().rsplit_once(':')?.1.parse().ok();
    let listen = |section: &str| port_of(file.get(section)?.get("listen")?);

    let mut used: Vec<u16> = SECTIONS.into_iter().filter_map(listen).collect();
    // A peer may be on this machine. The list may also name this node's own peer port.
    if section != "p2p"
        && let Some(peers) = file.get("p2p").and_then(|p2p| p2p.get("peers"))
    {
        match peers.as_array() {
            Some(peers) => used.extend(peers.iter().filter_map(port_of)),
            None => used.extend(port_of(peers)),
        }
    }

    let offset = SECTIONS.iter().position(|&known| known == section).unwrap_or(0) as u16;
    let base = listen("p2p").filter(|&port| port != 0).unwrap_or(P2P_PORT);
    let mut ports = (base.saturating_add(offset)..u16::MAX).chain(P2P_PORT..u16::MAX);
    let port = ports.find(|port| !used.contains(port)).unwrap_or(0);
    let ip = if section == "p2p" { "0.0.0.0" } else { "127.0.0.1" };
    format!(r#"under [{section}], add a line like listen = "{ip}:{port}""#)
}
