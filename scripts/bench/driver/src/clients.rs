//! Jobs for clients, written once for every protocol.

use std::{
    future::poll_fn,
    io,
    pin::pin,
    rc::Rc,
    sync::Arc,
    task::Poll,
    time::{Duration, Instant},
};

use amesh_bench::{
    connection::Connection,
    load::{Clients, Load, PING_PERIOD},
    payload::{Payload, Payloads, Stamp},
    report::{self, Latency},
    script::{LoadArgs, Servers},
    sdk::SdkWire,
    wire::{Event, Wire},
};
use futures_util::{StreamExt, TryStreamExt, stream};
use rustls::ClientConfig;
use tokio::{task::JoinSet, time::timeout};

use crate::{
    crowd::{self, Flood, Tally},
    cue,
    nats::Nats,
    next_cue, say, say_ready, shipped, tls,
};

/// How long a subscription may take to work. The script bounds every other wait.
const PATIENCE: Duration = Duration::from_secs(60);

/// Handshakes under way at once: enough to keep both ends busy.
const HANDSHAKES: usize = 16;

/// Who the clients talk to, and what they do.
#[derive(clap::Args)]
pub struct Args {
    #[arg(long)]
    protocol: Protocol,
    #[command(flatten)]
    servers: Servers,
    #[command(subcommand)]
    job: Job,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Protocol {
    /// SDK frames, many to a TLS record
    Sdk,
    /// SDK frames, one to a TLS record
    Stock,
    /// The client that amesh ships, for a load only
    Client,
    /// NATS, with TLS first
    Nats,
    /// The same in the account that has a route of its own
    NatsUrgent,
}

#[derive(clap::Subcommand)]
enum Job {
    /// Warm up, wait for the cue, run a load and print its report
    Load(LoadArgs),
    /// Keep subscribers connected, each to topics of its own
    Hold {
        #[arg(long)]
        clients: u64,
        /// For each client
        #[arg(long, default_value_t = 1)]
        topics: u64,
        /// Never read again once subscribed
        #[arg(long)]
        deaf: bool,
    },
    /// Publish as fast as the server reads, and print a tally on each cue
    Flood(FloodArgs),
    /// Keep subscribers reading one topic, and print a tally on each cue
    Read {
        #[arg(long)]
        clients: u64,
    },
    /// Time new subscriptions, from the call to the first message from the other server
    Subscribe {
        #[arg(long)]
        count: u64,
    },
}

#[derive(clap::Args)]
struct FloodArgs {
    #[arg(long)]
    clients: u64,
    #[arg(long)]
    size: usize,
    /// Messages from each client
    #[arg(long)]
    count: Option<u64>,
    /// Keep back the last byte of the message
    #[arg(long)]
    unfinished: bool,
    /// Disconnect after the last message
    #[arg(long)]
    leave: bool,
}

/// Does the job.
pub async fn run(Args { protocol, servers, job }: Args) -> io::Result<()> {
    let alpn = protocol == Protocol::Sdk;
    let (from, to) =
        (tls::client(&servers.from_certs, alpn)?, tls::client(&servers.to_certs, alpn)?);
    let sdk: fn() -> SdkWire = match protocol {
        Protocol::Sdk => || SdkWire::new(false),
        Protocol::Stock => || SdkWire::new(true),
        Protocol::Client => {
            let Job::Load(args) = job else { return Err(io::Error::other("it runs only loads")) };
            return shipped::run(&servers, &args).await;
        }
        Protocol::NatsUrgent => {
            let (publisher, subscriber) =
                (|| Nats::publisher().urgent(), || Nats::subscriber().urgent());
            return Target { servers, from, to, publisher, subscriber }.run(job).await;
        }
        Protocol::Nats => {
            let (publisher, subscriber) = (Nats::publisher, Nats::subscriber);
            return Target { servers, from, to, publisher, subscriber }.run(job).await;
        }
    };
    Target { servers, from, to, publisher: sdk, subscriber: sdk }.run(job).await
}

struct Target<W> {
    servers: Servers,
    from: Arc<ClientConfig>,
    to: Arc<ClientConfig>,
    publisher: fn() -> W,
    subscriber: fn() -> W,
}

impl<W: Wire + 'static> Target<W> {
    async fn run(&self, job: Job) -> io::Result<()> {
        match job {
            Job::Load(args) => self.load(args).await,
            Job::Hold { clients, topics, deaf } => self.hold(clients, topics, deaf).await,
            Job::Flood(args) => self.flood(args).await,
            Job::Read { clients } => self.read(clients).await,
            Job::Subscribe { count } => self.time_subscriptions(count).await,
        }
    }

    async fn subscriber(&self) -> io::Result<Connection<W>> {
        Connection::open(&self.servers.to, self.to.clone(), (self.subscriber)()).await
    }

    async fn publisher(&self) -> io::Result<Connection<W>> {
        Connection::open(&self.servers.from, self.from.clone(), (self.publisher)()).await
    }

    async fn clients(&self, subscribers: usize) -> io::Result<Clients<W>> {
        let publisher = self.publisher().await?;
        let mut clients = Clients { publisher, subscribers: Vec::new() };
        for _ in 0..subscribers {
            clients.subscribers.push(self.subscriber().await?);
        }
        Ok(clients)
    }

    async fn load(&self, args: LoadArgs) -> io::Result<()> {
        let clients = self.clients(args.subscribers.get()).await?;
        let mut load = Load::prepare(clients, args.plan(&self.servers), PATIENCE).await?;
        args.measure(async |limit| load.run(limit, drop).await).await
    }

    async fn hold(&self, clients: u64, topics: u64, deaf: bool) -> io::Result<()> {
        let mut held = JoinSet::new();
        let open = async |number| {
            let mut client = self.subscriber().await?;
            let numbers = number * topics..(number + 1) * topics;
            let names: Vec<_> = numbers.map(|number| self.servers.topic(number)).collect();
            client.wire.subscribe(&names, &mut client.outbox);
            client.ping().await.map(|()| client)
        };
        let mut opened = pin!(stream::iter(0..clients).map(open).buffer_unordered(HANDSHAKES));
        while let Some(mut client) = opened.try_next().await? {
            held.spawn_local(async move {
                loop {
                    tokio::time::sleep(PING_PERIOD).await;
                    if !deaf && let Err(error) = client.ping().await {
                        return error;
                    }
                }
            });
        }
        say_ready()?;
        tokio::select! {
            outcome = cue() => outcome,
            Some(failure) = held.join_next() => Err(failure?),
        }
    }

    async fn flood(&self, args: FloodArgs) -> io::Result<()> {
        let FloodArgs { clients, size, count, unfinished, leave } = args;
        let (topic, payloads) = (self.servers.topic(0), Payloads::new(size));
        let flood = Rc::new(Flood { topic, payloads, count, unfinished });
        let (tally, mut tasks) = (Rc::new(Tally::default()), JoinSet::new());
        for _ in 0..clients {
            let mut client = self.publisher().await?;
            let (flood, tally) = (flood.clone(), tally.clone());
            tasks.spawn_local(async move {
                if flood.send(&mut client, &tally).await.is_err() {
                    tally.cut.set(tally.cut.get() + 1);
                } else if leave {
                    // Closing with unread receipts would reset the connection and lose the message.
                    client.ping().await.ok();
                } else {
                    crowd::read(client, tally).await;
                }
            });
        }
        report_on_cue(&tally).await
    }

    async fn read(&self, clients: u64) -> io::Result<()> {
        let (tally, mut tasks) = (Rc::new(Tally::default()), JoinSet::new());
        for _ in 0..clients {
            let mut client = self.subscriber().await?;
            client.wire.subscribe(&[self.servers.topic(0)], &mut client.outbox);
            client.ping().await?;
            tasks.spawn_local(crowd::read(client, tally.clone()));
        }
        report_on_cue(&tally).await
    }

    async fn time_subscriptions(&self, count: u64) -> io::Result<()> {
        let mut clients = self.clients(1).await?;
        let mut waits = report::histogram();
        // The first pays for the new connections, and is left out.
        for number in 0..=count {
            let topic = self.servers.topic(number);
            let wait = timeout(PATIENCE, first_message(&mut clients, topic, number)).await??;
            if number > 0 {
                waits.saturating_record(wait.as_nanos() as u64);
            }
        }
        say(&Latency::of(&waits))
    }
}

async fn report_on_cue(tally: &Tally) -> io::Result<()> {
    say_ready()?;
    while next_cue().await? {
        say(tally)?;
    }
    Ok(())
}

/// Subscribes to `topic`, and publishes on it until a message comes through.
///
/// Each try follows the pong of the one before, because timers are too coarse to pace them.
async fn first_message<W: Wire>(
    clients: &mut Clients<W>,
    topic: String,
    number: u64,
) -> io::Result<Duration> {
    let topics = [topic];
    let Connection { wire, outbox, .. } = &mut clients.subscribers[0];
    wire.subscribe(&topics, outbox);
    let start = Instant::now();
    let (mut may_try, mut arrival) = (true, None);
    poll_fn(|cx| {
        loop {
            match (arrival, may_try) {
                (Some(arrival), true) => return Poll::Ready(Ok(arrival - start)),
                (None, true) => {
                    let Connection { wire, outbox, .. } = &mut clients.publisher;
                    wire.multicast(&topics[0], &Payload::bare(number), outbox);
                    wire.ping(outbox);
                    may_try = false;
                }
                (_, false) => {}
            }
            let read = clients.exchange(cx, |_, event, now| match event {
                Event::Pong => may_try = true,
                Event::Arrived(payload)
                    if Stamp::read(payload).is_some_and(|s| s.number == number) =>
                {
                    arrival.get_or_insert(now);
                }
                _ => {}
            })?;
            if !read {
                return Poll::Pending;
            }
        }
    })
    .await
}
