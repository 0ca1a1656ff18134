//! Wires a node's actors together.

use std::{collections::BTreeMap, io, net::SocketAddr, sync::Arc};

use actix::{AsyncContext, Context};
use amesh_protocol::{link::reserved, state, topic};
use tokio::sync::{oneshot, watch};

use super::{Handle, running::Running};
use crate::{
    Filter, Reactor, Switch,
    channel::ChannelParams,
    clock::now,
    commons::NodeContext,
    connection::PeerHandler,
    filter::Filters,
    listener::{ConnectionHandler, Listener},
    net::{Acceptor, Network, Tcp},
    reactor::{Hosted, Registration, Unhosted},
    registry::Registry,
    router::Router,
    session::{AbefHandler, ClientSlots, SdkHandler},
    settings::{Settings, Tuning},
    supervisor::Supervisor,
    sync::Listeners,
    workers::Workers,
};

/// The ID, name and priority of each built-in channel.
const SYNC: (u8, &str, u8) = (reserved::SYNC, "sync", 10);
const AMOP: [(u8, &str, u8); 3] = [
    (reserved::AMOP_HIGH, "amop-high", 20),
    (reserved::AMOP_NORMAL, "amop-normal", 5),
    (reserved::AMOP_BULK, "amop-bulk", 1),
];

/// Why a node did not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// Two reactors claim one channel, or one claims it twice.
    #[error("channel {channel:#04x} is claimed by both {first} and {second}")]
    #[non_exhaustive]
    ChannelClaimedTwice {
        /// The channel.
        channel: u8,
        /// The reactor that claimed it first.
        first: String,
        /// The other.
        second: String,
    },
    /// A channel has an ID from 0xF0, or a priority of 0.
    #[error(
        "{reactor} claims channel {channel:#04x}, but IDs end at 0xef and priorities start at 1"
    )]
    #[non_exhaustive]
    BadChannel {
        /// The channel.
        channel: u8,
        /// The reactor that claimed it.
        reactor: String,
    },
    /// A port cannot be opened.
    #[error("cannot listen on {address} ([{port}] listen): {}", explain(.source))]
    #[non_exhaustive]
    Listen {
        /// `p2p`, `sdk` or `abef`.
        port: &'static str,
        /// Its address.
        address: SocketAddr,
        /// What the system said.
        source: io::Error,
    },
    /// The key of the peer port's certificate is of an unsupported type.
    #[error("the key of the node's certificate is of an unsupported type, so it has no ID")]
    NoIdentity,
    /// A thread could not be started.
    #[error("cannot start the node's thread: {0}")]
    Thread(#[source] io::Error),
}

fn explain(error: &io::Error) -> String {
    match error.kind() {
        io::ErrorKind::AddrInUse => "the port is already in use".to_owned(),
        io::ErrorKind::AddrNotAvailable => "this machine does not have that address".to_owned(),
        _ => error.to_string(),
    }
}

/// A node that has not started.
pub struct Plan {
    settings: Settings,
    reactors: Vec<Unhosted>,
    filters: Filters,
}

/// Whether the node may start threads beside the one that it is on.
#[derive(Clone, Copy, PartialEq)]
enum Threads {
    Own,
    #[cfg(feature = "testkit")]
    None,
}

impl Plan {
    /// A node with AMOP and state sync only.
    pub fn new(settings: Settings) -> Self {
        Self { settings, reactors: Vec::new(), filters: Vec::new() }
    }

    /// Adds a reactor.
    pub fn add_reactor(&mut self, reactor: impl Reactor) {
        self.reactors.push(Unhosted::new(reactor));
    }

    /// Adds a filter to the end of the chain.
    pub fn add_filter(&mut self, filter: impl Filter) {
        self.filters.push(Box::new(filter));
    }

    /// Starts the node in an actix system on a thread of its own, and returns once it listens.
    pub async fn start(self) -> Result<Handle, StartError> {
        let (started, outcome) = oneshot::channel();
        let run = move || {
            let system = actix_rt::System::new();
            let ending = system.block_on(async {
                let (handle, running) =
                    match self.assemble(Arc::new(Tcp), fastrand::Rng::new(), Threads::Own).await {
                        Ok((handle, running)) => (Ok(handle), Some(running)),
                        Err(error) => (Err(error), None),
                    };
                drop(started.send(handle));
                Some(running?.run().await)
            });
            system.runtime().block_on(async { actix_rt::System::current().stop() });
            drop(system.run());
            // Only now are the sockets closed, so that the ports can be used again at once.
            drop(ending);
        };
        std::thread::Builder::new()
            .name("amesh".to_owned())
            .spawn(run)
            .map_err(StartError::Thread)?;
        outcome.await.unwrap_or_else(|_| {
            Err(StartError::Thread(io::Error::other("it ended while starting")))
        })
    }

    /// Starts the node wholly on the current thread. It runs until the returned future ends.
    #[cfg(feature = "testkit")]
    pub async fn start_here(
        self,
        network: Arc<dyn Network>,
        seed: u64,
    ) -> Result<(Handle, impl Future<Output = ()>), StartError> {
        let (handle, running) =
            self.assemble(network, fastrand::Rng::with_seed(seed), Threads::None).await?;
        Ok((handle, async { drop(running.run().await) }))
    }

    async fn assemble(
        self,
        network: Arc<dyn Network>,
        rng: fastrand::Rng,
        threads: Threads,
    ) -> Result<(Handle, Running), StartError> {
        self.check_channels()?;
        let Self { settings, reactors, filters } = self;
        let id = settings.p2p.tls.node_id().ok_or(StartError::NoIdentity)?;
        let ports = bind(&settings, &*network)?;
        let addresses: BTreeMap<_, _> =
            ports.iter().map(|(port, acceptor)| (port.to_string(), acceptor.address())).collect();
        let workers = if threads == Threads::Own {
            Workers::start(&settings.tuning)
        } else {
            Workers::default()
        };
        let commons = Arc::new(NodeContext::new(id, settings, network, workers, filters, rng));

        // The actors refer to each other, so their mailboxes are made before any of them is.
        let contexts =
            (Context::<Supervisor>::new(), Context::<Registry>::new(), Context::<Router>::new());
        let (supervisor, registry, router) =
            (contexts.0.address(), contexts.1.address(), contexts.2.address());
        let switch = Switch {
            id,
            roster: Arc::default(),
            supervisor: supervisor.clone(),
            registry: registry.clone(),
        };

        let tuning = &commons.tuning;
        let amop =
            AMOP.map(|channel| terms(channel, tuning.max_message + 1 + topic::MAX_LEN, tuning));
        let mut registrations = vec![
            Registration {
                channels: amop.into(),
                mailbox: router.clone().recipient(),
                is_built_in: true,
            },
            Registration {
                channels: vec![terms(SYNC, state::MAX_MESSAGE, tuning)],
                mailbox: registry.clone().recipient(),
                is_built_in: true,
            },
        ];
        let mut hosted = Vec::new();
        for reactor in reactors {
            let channels = reactor.channels.iter().map(|channel| {
                let max_message = channel.max_message.unwrap_or(usize::MAX).min(tuning.max_message);
                terms((channel.id, &reactor.name, channel.priority), max_message, tuning)
            });
            let channels = channels.collect();
            let host = host(reactor, &commons, &switch, threads).await?;
            registrations.push(Registration {
                channels,
                mailbox: host.events.clone(),
                is_built_in: false,
            });
            hosted.push(host);
        }

        let applications = hosted.iter().map(|host| host.events.clone()).collect();
        let listeners = Listeners { router: router.clone().recipient(), applications };
        let listen_port = addresses["p2p"].port();
        commons.spawn_vital(
            "router",
            contexts.2,
            Router::new(commons.clone(), registry.recipient()),
        );
        commons.spawn_vital("registry", contexts.1, Registry::new(commons.clone(), listeners));
        commons.spawn_vital(
            "supervisor",
            contexts.0,
            Supervisor::new(commons.clone(), registrations, switch.roster.clone(), listen_port),
        );

        let lobby = ClientSlots::new(commons.clone(), router.clone().recipient());
        let listeners = ports.into_iter().map(|(port, acceptor)| {
            let door: Arc<dyn ConnectionHandler> = match port {
                "p2p" => Arc::new(PeerHandler {
                    commons: commons.clone(),
                    supervisor: supervisor.clone(),
                }),
                "abef" => Arc::new(AbefHandler::new(lobby.clone())),
                _ => Arc::new(SdkHandler(lobby.clone())),
            };
            Listener::start(&commons, port, acceptor, door)
        });
        let listeners = listeners.collect();

        let (stop, (ended, end)) = (Arc::default(), watch::channel(None));
        let handle =
            Handle { commons, switch, router, listeners: addresses, started: now(), stop, end };
        let running = Running::new(&handle, listeners, hosted, ended);
        Ok((handle, running))
    }

    fn check_channels(&self) -> Result<(), StartError> {
        let mut owners = BTreeMap::new();
        for Unhosted { name, channels, .. } in &self.reactors {
            for channel in channels {
                if channel.id >= reserved::FIRST || channel.priority == 0 {
                    return Err(StartError::BadChannel {
                        channel: channel.id,
                        reactor: name.clone(),
                    });
                }
                if let Some(first) = owners.insert(channel.id, name.clone()) {
                    return Err(StartError::ChannelClaimedTwice {
                        channel: channel.id,
                        first,
                        second: name.clone(),
                    });
                }
            }
        }
        Ok(())
    }
}

type Ports = Vec<(&'static str, Box<dyn Acceptor>)>;

fn bind(settings: &Settings, network: &dyn Network) -> Result<Ports, StartError> {
    let wanted = [
        ("p2p", Some(settings.p2p.listen)),
        ("sdk", settings.sdk.as_ref().map(|port| port.listen)),
        ("abef", settings.abef.as_ref().map(|port| port.listen)),
    ];
    let open = |(port, address)| match network.bind(address) {
        Ok(acceptor) => Ok((port, acceptor)),
        Err(source) => Err(StartError::Listen { port, address, source }),
    };
    wanted.into_iter().filter_map(|(port, address)| Some((port, address?))).map(open).collect()
}

fn terms(
    (id, name, priority): (u8, &str, u8),
    max_message: usize,
    tuning: &Tuning,
) -> ChannelParams {
    ChannelParams {
        id,
        is_responses: false,
        name: name.into(),
        priority,
        max_message,
        window: tuning.window,
    }
}

/// A reactor gets a thread of its own, so that not even blocking code in it can stall the node.
async fn host(
    reactor: Unhosted,
    commons: &Arc<NodeContext>,
    switch: &Switch,
    threads: Threads,
) -> Result<Hosted, StartError> {
    let (commons, switch) = (commons.clone(), switch.clone());
    let start = move || (reactor.start)(commons, switch);
    if threads != Threads::Own {
        return Ok(start());
    }
    let (started, hosted) = oneshot::channel();
    actix_rt::Arbiter::new().spawn_fn(|| drop(started.send(start())));
    hosted.await.map_err(|_| {
        StartError::Thread(io::Error::other("a reactor's thread ended while starting"))
    })
}
