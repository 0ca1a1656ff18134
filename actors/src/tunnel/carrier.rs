//! The tunnels on one link: their frames, their credit, and their turns.

use std::{
    collections::{BTreeSet, VecDeque},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    task::{Wake, Waker},
    time::{Duration, Instant},
};

use actix::Recipient;
use amesh_protocol::{
    close::CloseReason,
    identity::NodeId,
    mesh::{Frame, Route, Window},
};
use bytes::Bytes;
use futures_util::task::AtomicWaker;
use parking_lot::Mutex;

use super::{
    pipe::End,
    pool::{Level, Pool},
};
use crate::runtime::LiveCount;

/// The most tunnels that the other side may have opened. Any further one is ignored.
const MAX_OPENED: usize = 64 * 1024;

/// The same for those that it has opened since the link could last write, and so refuse any.
const MAX_UNANSWERED: usize = 4096;

/// A turn is for at least this many bytes.
const SMALLEST_PIECE: usize = 256;

/// From a link: the node at its other side has opened a tunnel.
#[derive(actix::Message)]
#[rtype(result = "()")]
pub(crate) struct Incoming {
    pub from: NodeId,
    pub route: Route,
    pub end: End,
    /// How many others that node has open.
    pub others: usize,
}

pub(crate) struct Carrier {
    peer: NodeId,
    pool: Arc<Pool>,
    mesh: Recipient<Incoming>,
    packet_size: usize,
    tunnels: foldhash::HashMap<u32, Tunnel>,
    /// The dialler's numbers are even, and the listener's odd.
    last_number: u32,
    /// Most links never have a tunnel, and should not pay for them.
    is_used: bool,
    opened_by_peer: LiveCount,
    unanswered: usize,
    woken: Arc<Woken>,
    /// The tunnels that have bytes and credit, in the order of their turns.
    turns: VecDeque<u32>,
    /// Those that wait for their rate limits.
    paused: BTreeSet<(Instant, u32)>,
}

struct Tunnel {
    end: End,
    waker: Arc<TunnelWaker>,
    /// Until its first frame has been sent.
    unsent_route: Option<Route>,
    credit: usize,
    window: Window,
    /// It is in `turns` or in `paused`.
    has_turn: bool,
}

/// The tunnels whose other ends have done something.
#[derive(Default)]
struct Woken {
    numbers: Mutex<Vec<u32>>,
    link: AtomicWaker,
}

struct TunnelWaker {
    number: u32,
    is_listed: AtomicBool,
    woken: Arc<Woken>,
}

impl Wake for TunnelWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if !self.is_listed.swap(true, SeqCst) {
            self.woken.numbers.lock().push(self.number);
            self.woken.link.wake();
        }
    }
}

impl Carrier {
    pub fn new(
        peer: NodeId,
        is_dialler: bool,
        packet_size: usize,
        pool: Arc<Pool>,
        mesh: Recipient<Incoming>,
    ) -> Self {
        let (tunnels, opened_by_peer, woken, turns, paused) = Default::default();
        let last_number = u32::from(!is_dialler);
        Self {
            peer,
            pool,
            mesh,
            packet_size,
            tunnels,
            last_number,
            is_used: false,
            unanswered: 0,
            opened_by_peer,
            woken,
            turns,
            paused,
        }
    }

    /// Opens a tunnel to the node at the other side, which is the next of `route`.
    pub fn open(&mut self, route: Route, end: End) {
        self.last_number = self.last_number.wrapping_add(2);
        while self.tunnels.contains_key(&self.last_number) {
            self.last_number = self.last_number.wrapping_add(2);
        }
        self.add(self.last_number, end, Some(route));
    }

    /// Takes a message of the tunnels' channel.
    pub fn receive(&mut self, body: Bytes, now: Instant) -> Result<(), CloseReason> {
        let Some((number, frame)) = Frame::parse(body).map_err(CloseReason::protocol)? else {
            return Ok(());
        };
        match (frame, self.tunnels.get_mut(&number)) {
            (Frame::Open(route), None) if number % 2 != self.last_number % 2 => {
                self.accept(number, route)
            }
            (Frame::Open(_), _) => return Err(CloseReason::protocol("a tunnel has a bad number")),
            // It crossed with our close.
            (_, None) => {}
            (Frame::Data { bytes, is_blocked }, Some(tunnel)) => {
                if !tunnel.window.receive(bytes.len(), is_blocked) {
                    return Err(CloseReason::protocol("a tunnel is sent more than its credit"));
                }
                // A copy, so that it keeps no read buffer alive.
                tunnel.end.lock().write(Bytes::copy_from_slice(&bytes), now);
            }
            (Frame::Credit(bytes), Some(tunnel)) => {
                tunnel.credit = tunnel.credit.saturating_add(bytes as usize);
                tunnel.waker.wake_by_ref();
            }
            (Frame::Close(cause), Some(_)) => {
                self.tunnels.remove(&number).into_iter().for_each(|it| it.end.close(&cause));
            }
        }
        Ok(())
    }

    /// Has the link woken when a tunnel has something to send.
    pub fn register(&self, waker: &Waker) {
        if self.is_used {
            self.woken.link.register(waker);
        }
    }

    /// When a tunnel's rate limit lets it go on.
    pub fn deadline(&self) -> Option<Instant> {
        self.paused.first().map(|it| it.0)
    }

    /// Whether [`Carrier::write_data`] has anything to write.
    pub fn has_data(&self) -> bool {
        !self.turns.is_empty()
    }

    /// Appends the frames that go ahead of data. They are made only when the link can take them, so
    /// none pile up. `burst` is how much the link writes at once.
    pub fn write_signals(&mut self, burst: usize, now: Instant, output: &mut Vec<u8>) {
        if !self.is_used {
            return;
        }
        self.unanswered = 0;
        let mut numbers = std::mem::take(&mut *self.woken.numbers.lock());
        while let Some(&(_, number)) = self.paused.first().filter(|it| it.0 <= now) {
            self.paused.pop_first();
            self.tunnels.entry(number).and_modify(|it| it.has_turn = false);
            numbers.push(number);
        }
        for number in numbers {
            self.review(number, burst, now, output);
        }
    }

    /// Writes one packet of the tunnel whose turn it is.
    pub fn write_data(&mut self, burst: usize, now: Instant, mut write: impl FnMut(&[u8])) {
        let Some(number) = self.turns.pop_front() else { return };
        let Some(tunnel) = self.tunnels.get_mut(&number) else { return };
        let mut end = tunnel.end.lock();
        let input = end.input();
        let allowance = match input.rate.map_or(Ok(usize::MAX), |rate| rate.allowance(now)) {
            Ok(bytes) => bytes.max(SMALLEST_PIECE),
            Err(until) => {
                self.paused.insert((until, number));
                return;
            }
        };
        let count = input.len.min(tunnel.credit).min(allowance);
        // On a link that may be slow, one round of turns takes about one packet's time. Otherwise the
        // links inside would fall silent between their turns.
        let sharers = if burst > self.packet_size { 1 } else { 1 + self.turns.len() };
        let turn = (self.packet_size / sharers).max(SMALLEST_PIECE) - Frame::HEADER_LEN;
        let count = count.min(turn);
        if count > 0 {
            input.rate.iter_mut().for_each(|rate| rate.spend(count, now));
            tunnel.credit -= count;
            Frame::data_header(number, count, tunnel.credit == 0, &mut write);
            end.read(count, write);
        }
        let input = end.input();
        input.set_room(tunnel.credit.min(2 * burst));
        tunnel.has_turn = input.len > 0 && tunnel.credit > 0;
        if tunnel.has_turn {
            self.turns.push_back(number);
        } else if input.end.is_some() {
            tunnel.waker.wake_by_ref();
        }
    }

    fn accept(&mut self, number: u32, route: Route) {
        let others = self.opened_by_peer.get();
        if others < MAX_OPENED && self.unanswered < MAX_UNANSWERED {
            self.unanswered += 1;
            let [ours, end] = End::pair(&self.pool);
            ours.count(self.opened_by_peer.add_one());
            self.add(number, ours, None);
            self.mesh.do_send(Incoming { from: self.peer, route, end, others });
        }
    }

    fn add(&mut self, number: u32, end: End, unsent_route: Option<Route>) {
        let waker =
            Arc::new(TunnelWaker { number, is_listed: false.into(), woken: self.woken.clone() });
        let mut locked = end.lock();
        locked.input().reader = Some(waker.clone().into());
        locked.output().writer = Some(waker.clone().into());
        drop(locked);
        waker.wake_by_ref();
        let (credit, window) = (Window::INITIAL, Window::default());
        self.tunnels
            .insert(number, Tunnel { end, waker, unsent_route, credit, window, has_turn: false });
        self.is_used = true;
    }

    /// Opens or closes a tunnel, grants it credit, and gives it a turn, as far as each is due.
    fn review(&mut self, number: u32, burst: usize, now: Instant, output: &mut Vec<u8>) {
        let Some(tunnel) = self.tunnels.get_mut(&number) else { return };
        tunnel.waker.is_listed.store(false, SeqCst);
        let mut send = |frame: Frame| frame.encode(number, self.packet_size, output);
        tunnel.unsent_route.take().map(Frame::Open).into_iter().for_each(&mut send);

        let mut end = tunnel.end.lock();
        let input = end.input();
        if let Some(cause) = input.end.as_ref().filter(|_| input.len == 0) {
            send(Frame::Close(cause.clone()));
            drop(end);
            self.tunnels.remove(&number);
            return;
        }
        input.set_room(tunnel.credit.min(2 * burst));
        if input.len > 0 && tunnel.credit > 0 && !std::mem::replace(&mut tunnel.has_turn, true) {
            self.turns.push_back(number);
        }
        let queue = end.output();
        let delay = queue.oldest().map_or(Duration::ZERO, |it| now.saturating_duration_since(it));
        if let Some(bytes) = tunnel.window.grant(queue.len, delay, self.pool.level() >= Level::Half)
        {
            send(Frame::Credit(bytes as u32));
        }
        queue.wake_after = Some(tunnel.window.wanted(queue.len).max(1));
    }
}
