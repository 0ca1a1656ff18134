//! `amesh bench`.

use std::{
    fmt::Write,
    io,
    num::{NonZeroU16, NonZeroU32, NonZeroU64},
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use amesh_bench::{
    Limit, Pattern, Plan,
    connection::Connection,
    load::{Clients, Load},
    payload::STAMP_LEN,
    report::{Latency, Report},
    sdk::SdkWire,
};
use amesh_protocol::{
    sdk::result,
    tls::{Endpoint, TlsFailure},
    topic::{self, Role},
};
use indicatif::{BinaryBytes, HumanCount, ProgressBar, ProgressStyle};
use rustls::ClientConfig;

use super::{
    Exit, Failure, block_on,
    messaging::connect::{certs_folder, duration},
    node_option::address_from_env,
    print,
};
use crate::{client::folder, config::values};

/// What is in flight may all sit in this process, as requests or as their echoes.
const MAX_WINDOW_BYTES: u64 = 1 << 30;

/// The default window holds this much, which is far below what a node queues for one client.
const DEFAULT_WINDOW_BYTES: u64 = 2 << 20;

/// Measure the speed of a running mesh
///
/// It connects a publisher to one node and subscribers to another, sends random payloads on a topic
/// of its own, and counts them where they arrive. It sends as fast as they arrive, which competes
/// with the mesh's real traffic unless you give --rate. It exits with 1 unless every message came.
#[derive(Debug, clap::Args)]
#[command(after_long_help = "\
Examples:
  amesh bench -n mesh/node0 --to mesh/node1
  amesh bench -n mesh/node0 --to mesh/node1 round-trips
  amesh bench -n mesh/node0 --to mesh/node1 --size 64KiB --subscribers 10 --json")]
pub struct Args {
    /// How messages travel
    #[arg(default_value = "multicast")]
    pattern: Pattern,

    /// The size of each payload, 16 bytes or more
    #[arg(short, long, default_value = "128", value_parser = size)]
    size: u64,

    /// The most messages that are sent and have yet to arrive [default: 256 requests or 4096
    /// multicasts, within 2 MiB]
    #[arg(short, long, value_name = "N")]
    in_flight: Option<NonZeroU64>,

    /// The most messages per second
    #[arg(short, long, value_name = "N")]
    rate: Option<NonZeroU32>,

    /// How many subscribers to connect
    #[arg(long, value_name = "N", default_value = "1")]
    subscribers: NonZeroU16,

    /// How long to send, after a warm-up a tenth as long
    #[arg(short, long, value_name = "TIME", default_value = "5s", value_parser = duration)]
    duration: Duration,

    /// Send exactly this many messages instead, with no warm-up
    #[arg(short, long, value_name = "N", conflicts_with = "duration")]
    count: Option<NonZeroU64>,

    /// The topic, whose prefix may choose a priority; nobody else may use it [default: a random one]
    #[arg(long, value_parser = public_topic)]
    topic: Option<String>,

    /// Behave as FISCO's SDKs do, with one frame in each TLS record
    #[arg(long)]
    stock: bool,

    /// Print the result as JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    nodes: Nodes,
}

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Connection")]
struct Nodes {
    /// The folder of the publisher's node, as `amesh init` wrote it
    #[arg(short, long, value_name = "DIR", env = "AMESH_NODE")]
    #[arg(required_unless_present_any = ["address", "certs"])]
    node: Option<PathBuf>,

    /// That node's SDK port, in place of the one in its folder
    #[arg(short, long, value_name = "HOST:PORT")]
    address: Option<String>,

    /// A folder with ca.crt, sdk.crt and sdk.key, in place of the node's folder
    #[arg(long, value_name = "DIR", requires = "address")]
    certs: Option<PathBuf>,

    /// The folder of the subscribers' node [default: the publisher's node]
    #[arg(long, value_name = "DIR")]
    to: Option<PathBuf>,

    /// As --address, for the subscribers
    #[arg(long, value_name = "HOST:PORT")]
    to_address: Option<String>,

    /// As --certs, for the subscribers
    #[arg(long, value_name = "DIR", requires = "to_address")]
    to_certs: Option<PathBuf>,

    /// How long to wait for a node, and for the first message to get through
    #[arg(short, long, value_name = "TIME", default_value = "10s", value_parser = duration)]
    timeout: Duration,
}

pub fn run(args: Args) -> Result<(), Failure> {
    let plan = args.plan()?;
    let report = block_on(async {
        let clients = args.nodes.connect(args.subscribers.get(), args.stock).await?;
        let load = Load::prepare(clients, plan, args.nodes.timeout).await;
        let mut load = load.map_err(|error| match error.kind() {
            io::ErrorKind::TimedOut => Failure::new(Exit::NoSubscriber, error),
            _ => Failure::other(error),
        })?;
        if let Some(count) = args.count {
            return Ok(measure(&mut load, "measuring", Limit::Count(count.get())).await);
        }
        let warm_up = measure(&mut load, "warming up", Limit::Time(args.duration / 10)).await;
        if warm_up.trouble().is_some() {
            return Ok(warm_up);
        }
        Ok(measure(&mut load, "measuring", Limit::Time(args.duration)).await)
    })?;

    if args.json {
        print(serde_json::to_string(&report).map_err(Failure::other)? + "\n")?;
    } else {
        print(describe(&report))?;
    }
    report.trouble().map_or(Ok(()), |trouble| Err(Failure::other(trouble)))
}

impl Args {
    fn plan(&self) -> Result<Plan, Failure> {
        let fitting = |most| (DEFAULT_WINDOW_BYTES / self.size).clamp(1, most);
        let in_flight = match (self.pattern, self.in_flight.map(NonZeroU64::get)) {
            (Pattern::RoundTrips, None | Some(1)) => 1,
            (Pattern::RoundTrips, _) => {
                return Err(Failure::usage("round-trips has 1 in flight; for more, use requests"));
            }
            (_, Some(in_flight)) => in_flight,
            (Pattern::Requests, None) => fitting(256),
            (Pattern::Multicast, None) => fitting(4096),
        };
        if in_flight.saturating_mul(self.size) > MAX_WINDOW_BYTES {
            let most = BinaryBytes(MAX_WINDOW_BYTES);
            return Err(Failure::usage(format!("--size times --in-flight is over {most}")));
        }
        let random = || format!("bench.{:08x}", fastrand::u32(..));
        let topics = vec![self.topic.clone().unwrap_or_else(random)];
        Ok(Plan {
            pattern: self.pattern,
            size: self.size as usize,
            in_flight,
            rate: self.rate,
            topics,
        })
    }
}

fn size(text: &str) -> Result<u64, String> {
    match values::size(text)? {
        size if size < STAMP_LEN as u64 => {
            Err(format!("a payload needs {STAMP_LEN} bytes for its number and its time"))
        }
        size => Ok(size),
    }
}

fn public_topic(name: &str) -> Result<String, String> {
    topic::validate(name.as_bytes()).map_err(|error| error.to_string())?;
    match Role::of(name.as_bytes()) {
        Role::Public => Ok(name.into()),
        _ => Err("the topic has a reserved prefix".into()),
    }
}

/// An SDK port, and what gets a client in.
struct Port {
    address: String,
    tls: Arc<ClientConfig>,
}

impl Nodes {
    async fn connect(&self, subscribers: u16, stock: bool) -> Result<Clients<SdkWire>, Failure> {
        let port = |address: Option<&String>, node: Option<&Path>, certs: Option<&Path>| {
            let missing = || Failure::usage("give --node, or --address with --certs");
            let address = match address {
                Some(address) => address.clone(),
                None => folder::sdk_address(node.ok_or_else(missing)?)?,
            };
            let credentials = folder::credentials(&certs_folder(certs, node)?)?;
            let tls = Endpoint::sdk_client(credentials, !stock).client_config();
            Ok::<_, Failure>(Port { address, tls })
        };
        let (node, certs) = (self.node.as_deref(), self.certs.as_deref());
        let address = self.address.clone().or(address_from_env("sdk")?.filter(|_| node.is_some()));
        let from = port(address.as_ref(), node, certs)?;
        let (to_address, to_certs) = (self.to_address.as_ref(), self.to_certs.as_deref());
        let to = match &self.to {
            Some(to) => port(to_address, Some(to), to_certs)?,
            None => port(to_address.or(Some(&from.address)), node, to_certs.or(certs))?,
        };

        // Each subscriber is a socket. If this fails, the connection that finds none left says so.
        let _ = rlimit::increase_nofile_limit(u64::MAX);
        let mut clients =
            Clients { publisher: self.open(&from, stock).await?, subscribers: vec![] };
        for _ in 0..subscribers {
            clients.subscribers.push(self.open(&to, stock).await?);
        }
        Ok(clients)
    }

    async fn open(&self, port: &Port, stock: bool) -> Result<Connection<SdkWire>, Failure> {
        let open = async {
            let wire = SdkWire::new(stock);
            let mut connection = Connection::open(&port.address, port.tls.clone(), wire).await?;
            // In TLS 1.3 a refusal of our certificate comes only after the handshake.
            connection.ping().await?;
            Ok(connection)
        };
        let outcome = tokio::time::timeout(self.timeout, open).await;
        outcome.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into())).map_err(
            |error: io::Error| {
                let (exit, cause) = match TlsFailure::of(&error) {
                    Some(failure) => (Exit::Refused, failure.to_string()),
                    None if error.kind() == io::ErrorKind::InvalidInput => {
                        (Exit::Usage, error.to_string())
                    }
                    None => (Exit::CannotConnect, error.to_string()),
                };
                Failure::new(exit, format!("cannot connect to {}: {cause}", port.address))
            },
        )
    }
}

/// Runs the load behind a progress bar, which shows only on a terminal.
async fn measure(load: &mut Load<SdkWire>, phase: &'static str, limit: Limit) -> Report {
    let style = ProgressStyle::with_template("{prefix:10} {wide_bar} {percent:>3}% {msg:>22}");
    let bar = ProgressBar::new(match limit {
        Limit::Time(time) => time.as_millis() as u64,
        Limit::Count(count) => count,
    });
    let bar = bar.with_style(style.expect("the template is valid")).with_prefix(phase);
    let start = Instant::now();
    let show = |done| {
        let elapsed = start.elapsed();
        let rate = HumanCount((done as f64 / elapsed.as_secs_f64()) as u64);
        bar.set_message(format!("{rate} messages/s"));
        bar.set_position(match limit {
            Limit::Time(_) => elapsed.as_millis() as u64,
            Limit::Count(_) => done,
        });
    };
    let report = load.run(limit, show).await;
    bar.finish_and_clear();
    report
}

fn describe(report: &Report) -> String {
    let Report { plan, subscribers, seconds, megabytes_per_second, .. } = report;
    let (pattern, arrivals, way) = match plan.pattern {
        Pattern::RoundTrips => ("round trips", "replies", "there and back"),
        Pattern::Requests => ("requests", "replies", "there and back"),
        Pattern::Multicast => ("multicast", "deliveries", "one way"),
    };
    let (size, in_flight) = (BinaryBytes(plan.size as u64), HumanCount(plan.in_flight));
    let (sent, received) = (HumanCount(report.sent), HumanCount(report.received));
    let rate = HumanCount(report.messages_per_second.round() as u64);
    let plural = if *subscribers == 1 { "" } else { "s" };

    let mut text = String::new();
    let mut row = |name: &str, value: String| {
        writeln!(text, "{name:<11} {value}").expect("a string takes every write");
    };
    row(
        "load",
        format!("{pattern}, {size}, {in_flight} in flight, {subscribers} subscriber{plural}"),
    );
    row("messages", format!("{sent} sent, {received} {arrivals} in {seconds:.2} s"));
    row("throughput", format!("{rate} {arrivals}/s, {megabytes_per_second:.1} MB/s"));
    if let Some(Latency { p50, p90, p99, p999, max }) = report.latency_micros {
        let [p50, p90, p99, p999, max] = [p50, p90, p99, p999, max].map(time);
        row("latency", format!("p50 {p50}, p90 {p90}, p99 {p99}, p99.9 {p999}, max {max} ({way})"));
    }
    row("lost", HumanCount(report.lost).to_string());
    for (&code, &count) in &report.failed {
        row("failed", format!("{} with {code}: {}", HumanCount(count), meaning(code)));
    }
    text
}

fn time(micros: f64) -> String {
    if micros < 1e3 { format!("{micros:.0} µs") } else { format!("{:.2} ms", micros / 1e3) }
}

fn meaning(code: i32) -> &'static str {
    match code {
        result::NO_SUBSCRIBER => "no subscriber",
        result::SUBSCRIBER_LEFT => "the subscriber left",
        result::TIMEOUT => "no reply in time",
        result::REFUSED => "refused by a limit or a filter",
        _ => "an unexpected result",
    }
}
