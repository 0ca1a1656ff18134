//! A TCP proxy that stands in for the network between two nodes, and can fail.

use std::{
    io,
    net::{Ipv4Addr, SocketAddr},
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{ReadHalf, WriteHalf},
    },
    sync::watch,
    task::JoinSet,
};

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Condition {
    Working,
    /// Bytes are taken and never arrive, and neither end knows.
    Losing,
    /// Connections are closed, new ones included.
    Cut,
}

pub struct Proxy {
    pub address: SocketAddr,
    condition: watch::Sender<Condition>,
    /// Bytes discarded so far.
    pub lost: watch::Receiver<usize>,
    /// Dropping it stops the proxy.
    _task: JoinSet<()>,
}

impl Proxy {
    /// Listens on a free port, and forwards each connection to `target`.
    pub async fn start(target: SocketAddr) -> io::Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let address = listener.local_addr()?;
        let (condition, watcher) = watch::channel(Condition::Working);
        let (lost_bytes, lost) = watch::channel(0);
        let mut task = JoinSet::new();
        task.spawn(async move {
            // One node dials through it, so one connection at a time is enough.
            while let Ok((near, _)) = listener.accept().await {
                let mut until = watcher.clone();
                tokio::select! {
                    biased;
                    _ = until.wait_for(|&condition| condition == Condition::Cut) => {}
                    _ = forward(near, target, &watcher, &lost_bytes) => {}
                }
            }
        });
        Ok(Self { address, condition, lost, _task: task })
    }

    pub fn set(&self, condition: Condition) {
        self.condition.send_replace(condition);
    }
}

async fn forward(
    mut near: TcpStream,
    target: SocketAddr,
    condition: &watch::Receiver<Condition>,
    lost: &watch::Sender<usize>,
) -> io::Result<()> {
    let mut far = TcpStream::connect(target).await?;
    near.set_nodelay(true)?;
    far.set_nodelay(true)?;
    let ((from_near, to_near), (from_far, to_far)) = (near.split(), far.split());
    tokio::select! {
        outcome = copy(from_near, to_far, condition, lost) => outcome,
        outcome = copy(from_far, to_near, condition, lost) => outcome,
    }
}

async fn copy(
    mut from: ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    condition: &watch::Receiver<Condition>,
    lost: &watch::Sender<usize>,
) -> io::Result<()> {
    let mut buffer = vec![0; 64 << 10];
    while let length @ 1.. = from.read(&mut buffer).await? {
        if *condition.borrow() == Condition::Working {
            to.write_all(&buffer[..length]).await?;
        } else {
            lost.send_modify(|lost| *lost += length);
        }
    }
    Ok(())
}
