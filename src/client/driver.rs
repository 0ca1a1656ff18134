//! The task behind a client: it feeds the session, keeps the connection alive, and redials.

use std::{
    path::PathBuf,
    pin::{Pin, pin},
    sync::Arc,
    time::Duration,
};

use amesh_protocol::{link::Backoff, tls::Endpoint};
use tokio::{
    sync::{mpsc, oneshot, watch},
    time::{self, Instant, Sleep},
};

use super::{
    Client, Error,
    builder::Settings,
    command::{Command, Handle, Status},
    folder,
    session::Session,
    wire::{self, Connector, Wire},
};

/// Heartbeat periods without a sign of life, after which the node counts as dead.
const SILENT_PERIODS: u32 = 5;

/// Commands taken before the socket gets its turn.
const COMMAND_BATCH: usize = 1024;

/// How to reach the node.
#[derive(Clone)]
pub(super) struct Dialer {
    pub connector: Connector,
    pub tls: Endpoint,
    /// Where `tls` was read from.
    pub folder: Option<PathBuf>,
}

impl Dialer {
    /// Takes up a renewed certificate or a new revocation list. Broken files change nothing.
    fn reload(&mut self) {
        match self.folder.as_deref().map(folder::credentials) {
            Some(Ok(credentials)) => self.tls = Endpoint::sdk_client(credentials, true),
            Some(Err(error)) => log::warn!("the client keeps its earlier certificates: {error}"),
            None => {}
        }
    }

    async fn dial(self, timeout: Duration) -> Result<Wire, Error> {
        let wire = time::timeout(timeout, Wire::open(&self.connector, &self.tls)).await;
        let timeout = humantime::format_duration(timeout);
        wire.unwrap_or_else(|_| Err(Error::Unreachable(format!("no answer within {timeout}"))))
    }
}

/// A close that is under way.
struct Closing {
    deadline: Instant,
    waiting: Vec<oneshot::Sender<Result<(), Error>>>,
    /// Whether the round trip that follows the last call has been asked for.
    is_confirming: bool,
}

struct Driver {
    dialer: Dialer,
    settings: Settings,
    session: Session,
    commands: mpsc::UnboundedReceiver<Command>,
    batch: Vec<Command>,
    status: watch::Sender<Status>,
    closing: Option<Closing>,
    timer: Pin<Box<Sleep>>,
}

/// Makes the first connection, and leaves the rest to a task.
pub(super) async fn start(dialer: Dialer, settings: Settings) -> Result<Client, Error> {
    let wire = dialer.clone().dial(settings.timeout).await?;
    let (sender, commands) = mpsc::unbounded_channel();
    let (status, watcher) =
        watch::channel(Status { outage: None, losses: 0, last_loss: Error::Closed });
    let handle = Arc::new(Handle::new(sender, watcher, settings.send_queue, settings.max_message));
    let driver = Driver {
        dialer,
        settings,
        session: Session::new(Arc::downgrade(&handle), settings.receive_queue),
        commands,
        batch: Vec::new(),
        status,
        closing: None,
        timer: Box::pin(time::sleep(Duration::ZERO)),
    };
    tokio::spawn(driver.run(wire));
    Ok(Client { handle, timeout: settings.timeout })
}

impl Driver {
    async fn run(mut self, mut wire: Wire) {
        let Settings { reconnect_interval, reconnect_cap, .. } = self.settings;
        let mut backoff = Backoff::new(reconnect_interval, reconnect_cap);
        let outcome = loop {
            let since = Instant::now();
            let Err(reason) = self.serve(wire).await else { break Ok(()) };
            self.session.disconnect(Instant::now(), &reason);
            if self.closing.is_some() {
                break Err(reason);
            }
            log::info!("{reason}; reconnecting");
            self.status.send_modify(|status| {
                status.outage = Some(reason.clone().into_unsent());
                status.losses += 1;
                status.last_loss = reason;
            });
            // A node that lets us in and throws us out is not redialled at full speed.
            if since.elapsed() >= reconnect_cap {
                backoff.reset();
            }
            match self.redial(&mut backoff).await {
                Ok(next) => wire = next,
                Err(outage) => break Err(outage),
            }
        };
        self.commands.close();
        self.status.send_modify(|status| status.outage = Some(Error::Closed));
        for closed in self.closing.into_iter().flat_map(|closing| closing.waiting) {
            let _ = closed.send(outcome.clone());
        }
    }

    /// Runs one connection, until it is lost or the client has been closed in good order.
    async fn serve(&mut self, mut wire: Wire) -> Result<(), Error> {
        let lost = |error| Error::ConnectionLost(wire::describe(&error));
        let period = self.settings.heartbeat_period;
        let (mut next_beat, mut silent_periods) = (Instant::now() + period, 0);
        let mut is_announced = false;
        self.session.connect(Instant::now(), wire.node_is_amesh);
        self.session.topics.fisco_node = wire.fisco_node();
        loop {
            while let Some(frame) = wire.next_frame().map_err(lost)? {
                self.session.receive(frame)?;
            }
            if !is_announced && self.session.is_restored() {
                is_announced = true;
                self.status.send_modify(|status| status.outage = None);
            }
            // Without this, a socket that is always ready would starve the commands.
            self.batch.extend((0..COMMAND_BATCH).map_while(|_| self.commands.try_recv().ok()));
            self.obey();
            if self.has_finished() {
                let _ = time::timeout(period, wire.shutdown()).await;
                return Ok(());
            }
            while wire.has_room()
                && let Some(frame) = self.session.next_frame()
            {
                wire.push(frame);
            }

            let inbox_has_room = self.session.inbox_has_room();
            let close_by = self.closing.as_ref().map(|closing| closing.deadline);
            self.arm(close_by.map_or(next_beat, |at| at.min(next_beat)));
            tokio::select! {
                biased;
                () = &mut self.timer => {
                    let now = Instant::now();
                    self.session.wake(now, None);
                    if close_by.is_some_and(|at| at <= now) {
                        return Err(Error::Timeout);
                    }
                    if next_beat <= now {
                        next_beat = now + period;
                        // The node is not to blame for what we do not read.
                        let is_alive = std::mem::take(&mut wire.heard) || !inbox_has_room;
                        silent_periods = if is_alive { 0 } else { silent_periods + 1 };
                        if silent_periods == SILENT_PERIODS {
                            let silence = humantime::format_duration(period * SILENT_PERIODS);
                            return Err(Error::ConnectionLost(format!("no sign of life for {silence}")));
                        }
                        self.session.heartbeat();
                    }
                }
                outcome = wire.exchange(inbox_has_room && self.session.can_answer()) => {
                    outcome.map_err(lost)?;
                }
                () = self.session.inbox.drained(), if !inbox_has_room => {}
                count = self.commands.recv_many(&mut self.batch, COMMAND_BATCH),
                    if !self.commands.is_closed() || self.closing.is_none() =>
                {
                    if count == 0 {
                        self.close(None, self.settings.timeout);
                    }
                }
            }
        }
    }

    /// Dials until there is a connection, and meanwhile fails the calls that run out of time.
    /// A close ends the attempts, once no call is left that a connection could save.
    async fn redial(&mut self, backoff: &mut Backoff) -> Result<Wire, Error> {
        loop {
            let pause = backoff.next(&mut fastrand::Rng::new());
            self.dialer.reload();
            let dial = self.dialer.clone().dial(self.settings.timeout);
            let mut attempt = pin!(async {
                time::sleep(pause).await;
                dial.await
            });
            let outage = self.status.borrow().outage.clone().expect("set with the loss");
            let failure = loop {
                self.obey();
                let close_by = self.closing.as_ref().map(|closing| closing.deadline);
                if close_by.is_some_and(|at| at <= Instant::now() || self.session.calls.is_empty())
                {
                    return Err(outage);
                }
                self.arm(close_by.unwrap_or_else(|| Instant::now() + self.settings.timeout));
                tokio::select! {
                    biased;
                    () = &mut self.timer => self.session.wake(Instant::now(), Some(&outage)),
                    outcome = &mut attempt => match outcome {
                        Ok(wire) => return Ok(wire),
                        Err(failure) => break failure,
                    },
                    count = self.commands.recv_many(&mut self.batch, COMMAND_BATCH),
                        if !self.commands.is_closed() || self.closing.is_none() =>
                    {
                        if count == 0 {
                            self.close(None, self.settings.timeout);
                        }
                    }
                }
            };
            log::debug!("{failure}");
            self.status.send_modify(|status| status.outage = Some(failure));
        }
    }

    /// Sets the timer to `latest`, or to the session's deadline if that comes first.
    fn arm(&mut self, latest: Instant) {
        let deadline = self.session.deadline().map_or(latest, |at| at.min(latest));
        if self.timer.deadline() != deadline {
            self.timer.as_mut().reset(deadline);
        }
    }

    fn obey(&mut self) {
        let mut batch = std::mem::take(&mut self.batch);
        for command in batch.drain(..) {
            match command {
                // Dropping these tells their senders that the client is closed.
                Command::Call(..) | Command::Join(_) if self.closing.is_some() => {}
                Command::Call(frame, call) => self.session.calls.push(frame, call),
                Command::Reply(reply, connection) => self.session.reply(reply, connection),
                Command::Join(join) => self.session.topics.join(join),
                Command::Leave(topic, id) => self.session.topics.leave(&topic, id),
                Command::Close { closed, timeout } => self.close(Some(closed), timeout),
            }
        }
        self.batch = batch;
    }

    fn close(&mut self, closed: Option<oneshot::Sender<Result<(), Error>>>, timeout: Duration) {
        let closing = self.closing.get_or_insert_with(|| {
            self.session.stop_receiving();
            Closing {
                deadline: Instant::now() + timeout,
                waiting: Vec::new(),
                is_confirming: false,
            }
        });
        closing.waiting.extend(closed);
    }

    /// Whether a close is complete: every call answered, and one round trip after that.
    fn has_finished(&mut self) -> bool {
        let Some(closing) = &mut self.closing else { return false };
        if !closing.is_confirming && self.session.calls.is_empty() {
            closing.is_confirming = true;
            self.session.topics.touch();
        }
        closing.is_confirming && self.session.topics.is_applied()
    }
}
