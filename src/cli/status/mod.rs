//! `amesh status`

mod mesh;
mod tables;

use std::{
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use amesh_actors::status::Status;
use amesh_protocol::text;
use clap::ValueHint;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

pub(super) use self::{mesh::path, tables::subscription_table};
use super::{
    Exit, Failure, block_on,
    node_option::{NodeOption, address_from_env},
    print,
    terminal::printable_json,
    up::configs_in,
};
use crate::{
    Config,
    config::{is_fisco_ini, listen_advice},
    file::read_file,
};

/// Longer than the admin port waits for its node, so that the port's own error arrives.
const TIMEOUT: Duration = Duration::from_secs(8);

/// Far above the status of a node with every table full.
const MAX_RESPONSE: u64 = 64 << 20;

/// Show a running node's links, clients and topics
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  amesh status mesh/node0
  amesh status --json 127.0.0.1:7402 | jq '.peers[].state'")]
pub struct Args {
    /// The node's folder, its config file, or the HOST:PORT of its admin port
    #[arg(value_name = "NODE", conflicts_with_all = ["node", "config"], value_hint = ValueHint::AnyPath)]
    target: Option<PathBuf>,
    #[command(flatten)]
    node: NodeOption,
    /// Print the JSON of /status in place of tables
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<(), Failure> {
    let address = admin_address(&args.target.or(args.node.given()).unwrap_or_else(|| ".".into()))?;
    let body = block_on(fetch(&address, "/status"))?;
    let status = parse(&body, &address)?;
    if args.json {
        // As received, since a newer node may say more than `Status` holds.
        print(printable_json(body) + "\n")
    } else {
        print(tables::render(&status, SystemTime::now()))
    }
}

pub(super) fn parse(body: &str, address: &str) -> Result<Status, Failure> {
    serde_json::from_str(body).map_err(|error| {
        // serde's message would name internal types.
        let cause = if error.is_data() { "JSON of another form" } else { "not complete JSON" };
        Failure::other(format!(
            "{address} sent no amesh status: its answer is {cause}. \
             Is it the admin port of a node of this version?"
        ))
    })
}

pub(super) fn admin_address(node: &Path) -> Result<String, Failure> {
    if let Some(address) = node.to_str().and_then(host_and_port).filter(|_| !node.exists()) {
        return Ok(address.to_owned());
    }
    if let Some(address) = address_from_env("admin")?.filter(|_| node.exists()) {
        return Ok(address);
    }
    let files = if node.is_dir() { configs_in(node)? } else { vec![node.to_owned()] };
    let [file] = files.as_slice() else {
        let (dir, first) = (node.display(), files[0].parent().unwrap_or(node).display());
        return Err(Failure::usage(format!("{dir} holds several nodes: name one, like {first}")));
    };
    let complaint = |what: &str| Failure::usage(format!("{}: {what}", file.display()));
    let text = text::decode(&read_file(file).map_err(|error| complaint(&error.to_string()))?);
    if is_fisco_ini(file, &text) {
        return Err(complaint(
            "a FISCO config.ini cannot open the admin port that `amesh status` reads; run the node \
             from a config.toml, with `enabled = true` under [fisco] and `listen` under [admin], \
             or set AMESH_ADMIN_LISTEN for both commands",
        ));
    }
    let address = match Config::load_with_env(file).map_err(Failure::usage)?.admin {
        None => {
            let advice = listen_advice(&text, "admin");
            return Err(complaint(&format!(
                "the node has no admin port; {advice}, and restart it"
            )));
        }
        Some(address) if address.port() == 0 => {
            return Err(complaint("the admin port is 0: give the address that the node logged"));
        }
        Some(address) if !address.ip().is_unspecified() => address,
        Some(SocketAddr::V4(any)) => (Ipv4Addr::LOCALHOST, any.port()).into(),
        Some(SocketAddr::V6(any)) => (Ipv6Addr::LOCALHOST, any.port()).into(),
    };
    Ok(address.to_string())
}

/// Takes `HOST:PORT`, alone or in the URL that the node logs.
fn host_and_port(text: &str) -> Option<&str> {
    let address = match text.strip_prefix("http://") {
        Some(url) => url.split('/').next()?,
        None => text,
    };
    let (host, port) = address.rsplit_once(':')?;
    (!host.is_empty() && !host.contains('/') && port.parse::<u16>().is_ok()).then_some(address)
}

pub(super) async fn fetch(address: &str, path: &str) -> Result<String, Failure> {
    let exchange = async {
        let stream = TcpStream::connect(address).await.map_err(|error| {
            let message = format!("cannot reach {address}: {error}. Is the node running?");
            Failure::new(Exit::CannotConnect, message)
        })?;
        Ok(get(stream, path).await.unwrap_or_default())
    };
    let response = tokio::time::timeout(TIMEOUT, exchange).await.unwrap_or_else(|_| {
        let timeout = humantime::format_duration(TIMEOUT);
        Err(Failure::new(Exit::Timeout, format!("{address} did not answer in {timeout}")))
    })?;
    let http = response.strip_prefix("HTTP/1.").and_then(|rest| rest.split_once("\r\n\r\n"));
    match http.map(|(head, body)| (head.split(' ').nth(1), body)) {
        Some((Some("200"), body)) => Ok(body.to_owned()),
        Some((Some("504"), body)) => {
            Err(Failure::new(Exit::Timeout, format!("{:.200}", body.trim())))
        }
        Some((Some(code), body)) => {
            let reason = body.lines().next().unwrap_or_default();
            Err(Failure::new(Exit::Refused, format!("{address} answered {code}: {reason:.200}")))
        }
        _ => Err(Failure::other(format!("{address} sent no HTTP answer. Is it the admin port?"))),
    }
}

/// In HTTP/1.0 the body is all that follows the head: no chunks, no second request.
async fn get(mut stream: TcpStream, path: &str) -> io::Result<String> {
    // By address, because a port on loopback refuses the machine's other names.
    let request = format!("GET {path} HTTP/1.0\r\nHost: {}\r\n\r\n", stream.peer_addr()?);
    stream.write_all(request.as_bytes()).await?;
    let mut response = String::new();
    stream.take(MAX_RESPONSE).read_to_string(&mut response).await?;
    Ok(response)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_are_told_from_paths() {
        for address in ["127.0.0.1:80", "[::1]:80", "localhost:80"] {
            assert_eq!(host_and_port(address), Some(address));
            assert_eq!(host_and_port(&format!("http://{address}/status")), Some(address));
        }
        for path in ["mesh/node0", "config.toml", "a/b:80", ":80", "host:99999"] {
            assert_eq!(host_and_port(path), None);
        }
    }
}
