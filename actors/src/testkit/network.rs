//! Hosts, ports and the links between them.

use std::{
    collections::BTreeMap,
    io,
    net::{IpAddr, SocketAddr},
    sync::{Arc, Weak},
    task::{Context, Poll},
    time::Duration,
};

use futures_util::{FutureExt, future::BoxFuture};
use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::pipe::{Conditions, End, Pipe};
use crate::net::{Accepted, Acceptor, Network, Stream};

const ACCEPT_BACKLOG: usize = 4096;
const FIRST_FREE_PORT: u16 = 40_000;

type Caller = (Accepted, SocketAddr);

#[derive(Default)]
struct Board {
    ports: BTreeMap<SocketAddr, mpsc::Sender<Caller>>,
    names: BTreeMap<String, Vec<IpAddr>>,
    lines: BTreeMap<[IpAddr; 2], Line>,
    ports_taken: u16,
}

#[derive(Default)]
struct Line {
    conditions: Conditions,
    pipes: Vec<Weak<Mutex<Pipe>>>,
    dials: u64,
}

impl Board {
    fn line(&mut self, [a, b]: [IpAddr; 2]) -> &mut Line {
        self.lines.entry([a.min(b), a.max(b)]).or_default()
    }

    fn free_port(&mut self) -> u16 {
        self.ports_taken = (self.ports_taken + 1) % 20_000;
        FIRST_FREE_PORT + self.ports_taken
    }
}

/// A whole network in memory.
#[derive(Clone, Default)]
pub struct SimulatedNetwork(Arc<Mutex<Board>>);

impl SimulatedNetwork {
    /// The network as the host with this address sees it.
    pub fn host(&self, ip: IpAddr) -> Arc<dyn Network> {
        Arc::new(Host { board: self.clone(), ip })
    }

    /// The controls of the link between two hosts.
    pub fn link(&self, a: IpAddr, b: IpAddr) -> Link {
        Link { board: self.clone(), hosts: [a, b] }
    }

    /// Makes a host name resolve, or resolve to something else.
    pub fn set_name(&self, name: &str, ips: Vec<IpAddr>) {
        self.0.lock().names.insert(name.to_owned(), ips);
    }
}

/// The controls of the link between two hosts. Each applies to both directions of every connection
/// between them, present and future.
#[derive(Clone)]
pub struct Link {
    board: SimulatedNetwork,
    hosts: [IpAddr; 2],
}

impl Link {
    /// Resets the connections, losing what is in flight, and refuses new ones until [`Link::heal`].
    pub fn cut(&self) -> &Self {
        self.change(|conditions| conditions.is_cut = true)
    }

    /// Lets nothing through, and tells neither side, until [`Link::heal`].
    pub fn stall(&self) -> &Self {
        self.change(|conditions| conditions.is_stalled = true)
    }

    /// Ends a cut or a stall.
    pub fn heal(&self) -> &Self {
        self.change(|conditions| (conditions.is_cut, conditions.is_stalled) = (false, false))
    }

    /// Sets the time of flight, one way.
    pub fn delay(&self, delay: Duration) -> &Self {
        self.change(|conditions| conditions.delay = delay)
    }

    /// Sets the bytes per second of each connection, each way.
    pub fn bandwidth(&self, bytes_per_second: u64) -> &Self {
        self.change(|conditions| conditions.bytes_per_second = Some(bytes_per_second.max(1)))
    }

    /// How many connections are open at either end.
    pub fn connections(&self) -> usize {
        self.board
            .0
            .lock()
            .line(self.hosts)
            .pipes
            .iter()
            .filter(|pipe| pipe.strong_count() > 0)
            .count()
    }

    /// How many have been attempted.
    pub fn dials(&self) -> u64 {
        self.board.0.lock().line(self.hosts).dials
    }

    fn change(&self, change: impl FnOnce(&mut Conditions)) -> &Self {
        let mut board = self.board.0.lock();
        let line = board.line(self.hosts);
        change(&mut line.conditions);
        line.pipes.retain(|pipe| {
            pipe.upgrade().inspect(|pipe| pipe.lock().set(line.conditions)).is_some()
        });
        self
    }
}

impl std::fmt::Debug for Link {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Link({} - {})", self.hosts[0], self.hosts[1])
    }
}

struct Host {
    board: SimulatedNetwork,
    ip: IpAddr,
}

impl Host {
    fn look_up(&self, address: &str) -> io::Result<Vec<SocketAddr>> {
        let board = self.board.0.lock();
        let named = |(name, port): (&str, &str)| {
            let port = port.parse().ok()?;
            Some(board.names.get(name)?.iter().map(|&ip| SocketAddr::new(ip, port)).collect())
        };
        let address = address
            .parse()
            .ok()
            .map(|it| vec![it])
            .or_else(|| address.rsplit_once(':').and_then(named));
        address.ok_or_else(|| io::Error::other("the name does not resolve"))
    }

    fn call(&self, address: SocketAddr) -> io::Result<(Stream, SocketAddr)> {
        let mut board = self.board.0.lock();
        let from = SocketAddr::new(self.ip, board.free_port());
        let (port, pipe) = (board.ports.get(&address).cloned(), Arc::<Mutex<Pipe>>::default());
        let line = board.line([self.ip, address.ip()]);
        line.dials += 1;
        pipe.lock().set(line.conditions);
        line.pipes.retain(|pipe| pipe.strong_count() > 0);
        line.pipes.push(Arc::downgrade(&pipe));
        let [ours, theirs] = End::pair(&pipe);
        let caller: Caller = (Box::new(|| Ok(Box::new(theirs))), from);
        match port.filter(|_| !line.conditions.is_cut).map(|port| port.try_send(caller)) {
            Some(Ok(())) => Ok((Box::new(ours), address)),
            _ => Err(io::ErrorKind::ConnectionRefused.into()),
        }
    }
}

impl Network for Host {
    fn bind(&self, address: SocketAddr) -> io::Result<Box<dyn Acceptor>> {
        let mut board = self.board.0.lock();
        if !address.ip().is_unspecified() && address.ip() != self.ip {
            return Err(io::ErrorKind::AddrNotAvailable.into());
        }
        let address = SocketAddr::new(
            self.ip,
            if address.port() == 0 { board.free_port() } else { address.port() },
        );
        if board.ports.get(&address).is_some_and(|port| !port.is_closed()) {
            return Err(io::ErrorKind::AddrInUse.into());
        }
        let (port, callers) = mpsc::channel(ACCEPT_BACKLOG);
        board.ports.insert(address, port);
        Ok(Box::new(Port { address, callers }))
    }

    fn resolve(&self, address: &str) -> BoxFuture<'static, io::Result<Vec<SocketAddr>>> {
        std::future::ready(self.look_up(address)).boxed()
    }

    fn connect(
        &self,
        addresses: Vec<SocketAddr>,
    ) -> BoxFuture<'static, io::Result<(Stream, SocketAddr)>> {
        let address = addresses.first().ok_or_else(|| io::Error::other("the name has no address"));
        std::future::ready(address.and_then(|&address| self.call(address))).boxed()
    }
}

struct Port {
    address: SocketAddr,
    callers: mpsc::Receiver<Caller>,
}

impl Acceptor for Port {
    fn address(&self) -> SocketAddr {
        self.address
    }

    fn poll_accept(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Caller>> {
        self.callers
            .poll_recv(cx)
            .map(|caller| caller.ok_or_else(|| io::Error::other("the network is gone")))
    }
}
