//! Wires a node's actors together.

use std::{collections::BTreeMap, io, sync::Arc};

use actix::{Addr, AsyncContext, Context, Recipient};
use amesh_protocol::{amop::durable, flow::Notice, link::reserved, state, topic};
use tokio::sync::{mpsc, oneshot, watch};

use super::{
    error::StartError,
    handle::Handle,
    parts::NodeParts,
    revocations::{Revocations, saved_revocations},
    running::Running,
};
use crate::{
    amop::{AbefHandler, ClientSlots, NatsHandler, Router, SdkHandler, accept_local},
    api::{
        Filter,
        settings::{Settings, Tuning},
    },
    context::NodeContext,
    link::PeerHandler,
    mesh::Mesh,
    net::{Acceptor, ConnectionHandler, Listener, Network, Tcp},
    peer::{ChannelParams, Registration},
    reactor::{Hosted, Reactor, Switch, Unhosted},
    runtime::Workers,
    state::{Listeners, Registry},
    store::{Fault, FromStore, Opener, Store, StoreError, read_history},
    supervisor::Supervisor,
};

/// The ID, name and priority of each built-in channel.
const SYNC: (u8, &str, u8) = (reserved::SYNC, "sync", 10);
const FLOW: (u8, &str, u8) = (reserved::FLOW, "amop-flow", 20);
const DURABLE_CONTROL: (u8, &str, u8) = (reserved::DURABLE_CONTROL, "durable-control", 10);
const DURABLE: (u8, &str, u8) = (reserved::DURABLE, "durable", 1);
const AMOP: [(u8, &str, u8); 3] = [
    (reserved::AMOP_HIGH, "amop-high", 20),
    (reserved::AMOP_NORMAL, "amop-normal", 5),
    (reserved::AMOP_BULK, "amop-bulk", 1),
];

/// A node that has not started.
pub struct Plan {
    settings: Settings,
    reactors: Vec<Unhosted>,
    filters: Vec<Box<dyn Filter>>,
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
        self.spawn_thread().map_err(StartError::Thread)?.await.unwrap_or_else(|_| {
            Err(StartError::Thread(io::Error::other("it ended while starting")))
        })
    }

    /// Not `async`, because the body of an `async fn` is compiled in the crate that awaits it. The
    /// node's event loop would then be only as well optimised as that crate.
    #[inline(never)]
    fn spawn_thread(self) -> io::Result<oneshot::Receiver<Result<Handle, StartError>>> {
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
                // As a task, because this future is polled again whenever any task wakes.
                Some(actix_rt::spawn(running?.run()).await.expect("it does not panic"))
            });
            system.runtime().block_on(async { actix_rt::System::current().stop() });
            drop(system.run());
            // Only now are the sockets closed, so that the ports can be used again at once.
            drop(ending);
        };
        std::thread::Builder::new().name("amesh".to_owned()).spawn(run)?;
        Ok(outcome)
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
        let Self { mut settings, reactors, filters } = self;
        for list in settings.store.as_deref().map_or(Ok(Vec::new()), saved_revocations)? {
            settings.revocations.insert(list);
        }
        settings.apply_revocations();
        let id = settings.p2p.tls.node_id().ok_or(StartError::NoIdentity)?;
        let ports = bind(&settings, &*network)?;
        let addresses: BTreeMap<_, _> =
            ports.iter().map(|(port, acceptor)| (port.to_string(), acceptor.address())).collect();
        let workers = if threads == Threads::Own {
            Workers::start(settings.tuning.workers, settings.tuning.busy_poll)
        } else {
            Workers::default()
        };
        let node = Arc::new(NodeContext::new(id, settings, workers, filters, rng));
        let (opener, history) = open_store(&node)?;

        // The actors refer to each other, so their mailboxes are made before any of them is.
        let supervisor_context = Context::<Supervisor>::new();
        let registry_context = Context::<Registry>::new();
        let router_context = Context::<Router>::new();
        let (supervisor, registry) = (supervisor_context.address(), registry_context.address());
        let (router, mesh_context) = (router_context.address(), Context::<Mesh>::new());
        let mesh = mesh_context.address();
        let switch = Switch {
            id,
            table: Arc::default(),
            dial: supervisor.clone().recipient(),
            add_persistent: supervisor.clone().recipient(),
            registry: registry.clone().recipient(),
        };

        let tuning = &node.tuning;
        let for_messages =
            |channel| channel_params(channel, tuning.max_message + 1 + topic::MAX_LEN, tuning);
        let others = [
            channel_params(FLOW, Notice::MAX_LEN, tuning),
            channel_params(DURABLE_CONTROL, durable::MAX_CONTROL_LEN, tuning),
            for_messages(DURABLE),
        ];
        let mut registrations = vec![
            Registration {
                channels: [AMOP.map(for_messages), others].concat(),
                mailbox: router.clone().recipient(),
                is_built_in: true,
            },
            Registration {
                channels: vec![channel_params(SYNC, state::MAX_MESSAGE, tuning)],
                mailbox: registry.clone().recipient(),
                is_built_in: true,
            },
        ];
        let mut hosted = Vec::new();
        for reactor in reactors {
            let channels = reactor.channels.iter().map(|channel| {
                let max_message = channel.max_message.unwrap_or(usize::MAX).min(tuning.max_message);
                channel_params((channel.id, &reactor.name, channel.priority), max_message, tuning)
            });
            let channels = channels.collect();
            let host = host(reactor, &node, &switch, threads).await?;
            registrations.push(Registration {
                channels,
                mailbox: host.events.clone(),
                is_built_in: false,
            });
            hosted.push(host);
        }

        let applications = hosted.iter().map(|host| host.events.clone()).collect();
        let revocations_context = Context::<Revocations>::new();
        let revocations = revocations_context.address();
        node.panics.spawn_vital(
            "revocations",
            revocations_context,
            Revocations::new(
                node.clone(),
                switch.table.clone(),
                router.clone(),
                supervisor.clone().recipient(),
                registry.clone().recipient(),
            ),
        );
        let listeners = Listeners {
            router: router.clone().recipient(),
            revocations: revocations.clone().recipient(),
            mesh: mesh.clone().recipient(),
            applications,
        };
        let store = match opener {
            Some(opener) => {
                Some(start_store(&node, opener, router.clone().recipient(), threads).await?)
            }
            None => None,
        };
        let listen_port = addresses["p2p"].port();
        node.panics.spawn_vital(
            "router",
            router_context,
            Router::new(
                node.clone(),
                &router,
                registry.clone().recipient(),
                store.clone().map(Addr::recipient),
                history,
            ),
        );
        node.panics.spawn_vital(
            "registry",
            registry_context,
            Registry::new(node.clone(), listeners),
        );
        node.panics.spawn_vital(
            "supervisor",
            supervisor_context,
            Supervisor::new(
                node.clone(),
                network,
                registrations,
                switch.table.clone(),
                (mesh.clone().recipient(), mesh.clone().recipient()),
                listen_port,
            ),
        );
        let dialler =
            (Supervisor::for_handshakes(supervisor.clone()), supervisor.clone().recipient());
        let (peers, publisher) = (switch.table.clone(), registry.clone().recipient());
        node.panics.spawn_vital(
            "mesh",
            mesh_context,
            Mesh::new(node.clone(), peers, addresses["p2p"], dialler, publisher),
        );

        let slots = ClientSlots::new(node.clone(), router.clone().recipient());
        let mut listeners = Vec::new();
        for (port, acceptor) in ports {
            let handler: Arc<dyn ConnectionHandler> = match port {
                "p2p" => Arc::new(PeerHandler {
                    node: node.clone(),
                    supervisor: Supervisor::for_handshakes(supervisor.clone()),
                }),
                "abef" => Arc::new(AbefHandler::new(slots.clone())),
                "nats" => Arc::new(NatsHandler { slots: slots.clone() }),
                _ => Arc::new(SdkHandler { slots: slots.clone(), seq_prefix: node.rng().u64(..) }),
            };
            listeners.push(Listener::start(&node, port, acceptor, handler));
        }
        let (local_ports, waiting_ports) = mpsc::channel(1);
        actix_rt::spawn(accept_local(waiting_ports, slots));

        let parts = NodeParts {
            node,
            switch,
            router,
            supervisor,
            registry,
            revocations,
            mesh,
            store,
            stop: Arc::default(),
        };
        let (ended, end) = watch::channel(None);
        let running = Running { parts: parts.clone(), listeners, reactors: hosted, ended };
        let runtime = tokio::runtime::Handle::current();
        let handle = Handle { parts, listeners: addresses, runtime, local_ports, end };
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
        ("nats", settings.nats.as_ref().map(|nats| nats.port.listen)),
    ];
    let open = |(port, address)| match network.bind(address) {
        Ok(acceptor) => Ok((port, acceptor)),
        Err(source) => Err(StartError::Listen { port, address, source }),
    };
    wanted.into_iter().filter_map(|(port, address)| Some((port, address?))).map(open).collect()
}

fn channel_params(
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
    node: &Arc<NodeContext>,
    switch: &Switch,
    threads: Threads,
) -> Result<Hosted, StartError> {
    let (node, switch) = (node.clone(), switch.clone());
    on_own_thread(threads, move || (reactor.start)(node, switch)).await
}

/// Opens the store, if the node has one, and reads what it knows of other stores.
fn open_store(node: &NodeContext) -> Result<(Option<Opener>, durable::History), StartError> {
    let refuse = |StoreError { path, cause, .. }| StartError::Store {
        path,
        source: io::Error::other(cause),
    };
    let settings = node.settings();
    let opener = Opener::start(&settings, node).map_err(refuse)?;
    let history = match settings.store.as_deref().map(read_history) {
        Some(Err(error)) if error.kind == Fault::NotOurs => return Err(refuse(error)),
        Some(Err(error)) => {
            log::error!(
                "{node} {error}; without it, a new subscription's start counts anew at each store"
            );
            None
        }
        history => history.and_then(Result::ok),
    };
    Ok((opener, history.unwrap_or_default()))
}

/// The store waits for the disk, so it has a thread of its own too.
async fn start_store(
    node: &Arc<NodeContext>,
    opener: Opener,
    router: Recipient<FromStore>,
    threads: Threads,
) -> Result<Addr<Store>, StartError> {
    let node = node.clone();
    let start = move || {
        let context = Context::<Store>::new();
        let address = context.address();
        let store = Store::new(node.clone(), opener, address.clone().recipient(), router);
        node.panics.spawn_vital("store", context, store);
        address
    };
    on_own_thread(threads, start).await
}

async fn on_own_thread<T: Send + 'static>(
    threads: Threads,
    start: impl FnOnce() -> T + Send + 'static,
) -> Result<T, StartError> {
    if threads != Threads::Own {
        return Ok(start());
    }
    let (started, outcome) = oneshot::channel();
    actix_rt::Arbiter::new().spawn_fn(|| drop(started.send(start())));
    outcome.await.map_err(|_| StartError::Thread(io::Error::other("a thread ended while starting")))
}
