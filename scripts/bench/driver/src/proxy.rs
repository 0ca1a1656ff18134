//! A TCP proxy that stands in for a slow or a long link, and needs no privileges.

use std::{cell::Cell, io, net::SocketAddr, num::NonZeroU32, rc::Rc, time::Duration};

use socket2::SockRef;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpSocket, TcpStream,
        tcp::{ReadHalf, WriteHalf},
    },
    sync::mpsc,
    time::{Instant, sleep_until},
};

use crate::say_ready;

/// A slow link queues little, so that it is the sender who decides what goes first.
const SLOW_BUFFER: u32 = 32 << 10;
/// Loopback's 64 KiB segments would not fit such a buffer.
const SLOW_SEGMENT: u32 = 8 << 10;
const SLOW_CHUNK: usize = 16 << 10;
const FAST_CHUNK: usize = 256 << 10;
/// Chunks on their way at once. Far more than any contestant's window needs.
const MAX_CHUNKS: usize = 16 << 10;
/// A timer wakes this late at worst, and a slow link may catch up by as much.
const TIMER_SLACK: Duration = Duration::from_millis(2);

/// The link to imitate.
#[derive(Clone, Copy, clap::Args)]
pub struct Args {
    #[arg(long)]
    listen: SocketAddr,
    #[arg(long)]
    to: SocketAddr,
    /// In each direction, shared by all connections
    #[arg(long)]
    bytes_per_second: Option<NonZeroU32>,
    /// Bytes in each direction that pass before the link becomes slow, for handshakes
    #[arg(long, default_value_t = 0)]
    slow_after: usize,
    /// In each direction
    #[arg(long, default_value_t = 0)]
    delay_ms: u64,
}

/// One direction of the link.
struct Lane {
    args: Args,
    busy_until: Cell<Instant>,
    carried: Cell<usize>,
}

/// Forwards connections until the listener fails.
pub async fn run(args: Args) -> io::Result<()> {
    let listener = socket(args)?;
    listener.set_reuseaddr(true)?;
    listener.bind(args.listen)?;
    let listener = listener.listen(16)?;
    let lane = || Lane { args, busy_until: Cell::new(Instant::now()), carried: Cell::new(0) };
    let lanes = Rc::new([lane(), lane()]);
    say_ready()?;
    loop {
        // If either end is away or leaves, the other sees a close and dials again.
        tokio::task::spawn_local(join(listener.accept().await?.0, args, lanes.clone()));
    }
}

fn socket(args: Args) -> io::Result<TcpSocket> {
    let socket = TcpSocket::new_v4()?;
    socket.set_nodelay(true)?;
    if args.bytes_per_second.is_some() {
        socket.set_recv_buffer_size(SLOW_BUFFER)?;
        SockRef::from(&socket).set_tcp_mss(SLOW_SEGMENT)?;
    }
    Ok(socket)
}

async fn join(mut near: TcpStream, args: Args, lanes: Rc<[Lane; 2]>) -> io::Result<()> {
    let mut far = socket(args)?.connect(args.to).await?;
    let ((from_near, to_near), (from_far, to_far)) = (near.split(), far.split());
    tokio::try_join!(lanes[0].carry(from_near, to_far), lanes[1].carry(from_far, to_near)).map(drop)
}

impl Lane {
    async fn carry(&self, mut from: ReadHalf<'_>, mut to: WriteHalf<'_>) -> io::Result<()> {
        let (wire, mut arrivals) = mpsc::channel::<(Instant, Vec<u8>)>(MAX_CHUNKS);
        let delay = Duration::from_millis(self.args.delay_ms);
        let take = async move {
            // A chunk takes the link for an eighth of a second at most.
            let slow_chunk = |rate: NonZeroU32| SLOW_CHUNK.min(rate.get().div_ceil(8) as usize);
            let mut buffer = vec![0; self.args.bytes_per_second.map_or(FAST_CHUNK, slow_chunk)];
            while let length @ 1.. = from.read(&mut buffer).await? {
                wait_until(self.reserve(length)).await;
                let chunk = (Instant::now() + delay, buffer[..length].to_vec());
                wire.send(chunk).await.map_err(io::Error::other)?;
            }
            Ok(())
        };
        let give = async {
            while let Some((due, bytes)) = arrivals.recv().await {
                wait_until(due).await;
                to.write_all(&bytes).await?;
            }
            to.shutdown().await
        };
        tokio::try_join!(take, give).map(drop)
    }

    /// Books the link for `length` bytes, and says when they are through.
    fn reserve(&self, length: usize) -> Instant {
        let now = Instant::now();
        self.carried.set(self.carried.get().saturating_add(length));
        let is_slow = self.carried.get() > self.args.slow_after;
        let Some(rate) = self.args.bytes_per_second.filter(|_| is_slow) else {
            return now;
        };
        let start = self.busy_until.get().max(now - TIMER_SLACK);
        self.busy_until.set(start + Duration::from_secs(length as u64) / rate.get());
        self.busy_until.get()
    }
}

/// A timer would round even a past instant up to the next millisecond.
async fn wait_until(instant: Instant) {
    if instant > Instant::now() {
        sleep_until(instant).await;
    }
}
