//! The task behind a client: it feeds the session, keeps the connection alive, and redials.

use std::{
    pin::{Pin, pin},
    sync::Arc,
    time::Duration,
};

use tokio::{
    runtime,
    sync::{mpsc, oneshot, watch},
    time::{self, Instant, Sleep},
};

use super::{
    Error,
    command::{Command, ConnectionStatus, Handle},
    connection::{self, Connection},
    dialer::Dialer,
    session::Session,
    settings::Settings,
};

/// Heartbeat periods without a sign of life, after which the node counts as dead.
const SILENT_PERIODS: u32 = 5;

/// Commands taken before the socket is polled again.
const COMMAND_BATCH: usize = 1024;

/// A close that is under way.
struct Closing {
    deadline: Instant,
    waiting: Vec<oneshot::Sender<Result<(), Error>>>,
    /// Whether the round trip that follows the last call has been asked for.
    is_confirming: bool,
}

struct Driver {
    settings: Settings,
    session: Session,
    commands: mpsc::UnboundedReceiver<Command>,
    batch: Vec<Command>,
    status: watch::Sender<ConnectionStatus>,
    closing: Option<Closing>,
    timer: Pin<Box<Sleep>>,
}

/// Starts the task. Without a `first` connection, the task makes that too.
pub(super) fn start(
    dialer: Dialer,
    first: Option<Connection>,
    settings: Settings,
    runtime: &runtime::Handle,
) -> Arc<Handle> {
    // The timer belongs to the runtime in which it is made.
    let _entered = runtime.enter();
    let (sender, commands) = mpsc::unbounded_channel();
    let (status, watcher) =
        watch::channel(ConnectionStatus { outage: None, losses: 0, last_loss: Error::Closed });
    let handle = Arc::new(Handle::new(sender, watcher, &settings));
    let driver = Driver {
        settings,
        session: Session::new(Arc::downgrade(&handle), settings.receive_queue),
        commands,
        batch: Vec::new(),
        status,
        closing: None,
        timer: Box::pin(time::sleep(Duration::ZERO)),
    };
    runtime.spawn(driver.run(dialer, first));
    handle
}

impl Driver {
    async fn run(mut self, mut dialer: Dialer, first: Option<Connection>) {
        let outcome = self.keep_connected(&mut dialer, first).await;
        self.commands.close();
        self.status.send_modify(|status| status.outage = Some(Error::Closed));
        if let Some(closing) = self.closing {
            for closed in closing.waiting {
                let _ = closed.send(outcome.clone());
            }
        }
    }

    /// Serves one connection after another, until the client is closed.
    async fn keep_connected(
        &mut self,
        dialer: &mut Dialer,
        first: Option<Connection>,
    ) -> Result<(), Error> {
        let first = match first {
            Some(connection) => Ok(connection),
            None => dialer.dial().await,
        };
        let mut connection = match first {
            Ok(connection) => connection,
            Err(failure) => {
                self.status.send_modify(|status| status.outage = Some(failure));
                self.redial(dialer).await?
            }
        };
        loop {
            let since = Instant::now();
            let Err(reason) = self.serve(connection).await else { return Ok(()) };
            self.session.disconnect(Instant::now(), &reason);
            if self.closing.is_some() {
                return Err(reason);
            }
            log::info!("{reason}; reconnecting");
            self.status.send_modify(|status| {
                status.outage = Some(reason.clone().into_unsent());
                status.losses += 1;
                status.last_loss = reason;
            });
            dialer.connection_lost(since.elapsed());
            connection = self.redial(dialer).await?;
        }
    }

    /// Runs one connection, until it is lost or the client has been closed in good order.
    async fn serve(&mut self, mut connection: Connection) -> Result<(), Error> {
        let lost = |error| Error::ConnectionLost(connection::describe(&error));
        let period = self.settings.heartbeat_period;
        let (mut next_beat, mut silent_periods) = (Instant::now() + period, 0);
        let mut is_announced = false;
        self.session.connect(Instant::now(), connection.node().clone());
        loop {
            while let Some(frame) = connection.next_frame().map_err(lost)? {
                self.session.receive(&frame)?;
            }
            if !is_announced && self.session.is_restored() {
                is_announced = true;
                self.status.send_modify(|status| status.outage = None);
            }
            // Without this, a socket that is always ready would starve the commands.
            self.batch.extend((0..COMMAND_BATCH).map_while(|_| self.commands.try_recv().ok()));
            self.apply_commands();
            if self.has_finished() {
                let _ = time::timeout(period, connection.shutdown()).await;
                return Ok(());
            }
            while connection.can_push()
                && let Some(frame) = self.session.next_frame()
            {
                connection.push(frame);
            }

            let can_receive = self.session.can_receive();
            let close_by = self.closing.as_ref().map(|closing| closing.deadline);
            self.set_timer(close_by.map_or(next_beat, |at| at.min(next_beat)));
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
                        // While the client does not read, silence says nothing about the node.
                        let is_alive = connection.take_activity() || !can_receive;
                        silent_periods = if is_alive { 0 } else { silent_periods + 1 };
                        if silent_periods == SILENT_PERIODS {
                            let silence = humantime::format_duration(period * SILENT_PERIODS);
                            return Err(Error::ConnectionLost(format!("no sign of life for {silence}")));
                        }
                        self.session.heartbeat();
                    }
                }
                outcome = connection.exchange(can_receive && self.session.can_answer()) => {
                    outcome.map_err(lost)?;
                }
                () = self.session.receive_queue.drained(), if !can_receive => {}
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
    /// A close ends the attempts, once no call waits for a connection.
    async fn redial(&mut self, dialer: &mut Dialer) -> Result<Connection, Error> {
        loop {
            let mut attempt = pin!(dialer.redial());
            let outage = self.status.borrow().outage.clone().expect("set with the loss");
            let failure = loop {
                self.apply_commands();
                let close_by = self.closing.as_ref().map(|closing| closing.deadline);
                if close_by.is_some_and(|at| at <= Instant::now() || self.session.calls.is_empty())
                {
                    return Err(outage);
                }
                self.set_timer(close_by.unwrap_or_else(|| Instant::now() + self.settings.timeout));
                tokio::select! {
                    biased;
                    () = &mut self.timer => self.session.wake(Instant::now(), Some(&outage)),
                    outcome = &mut attempt => match outcome {
                        Ok(connection) => return Ok(connection),
                        Err(Error::Closed) => return Err(Error::Closed),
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
    fn set_timer(&mut self, latest: Instant) {
        let deadline = self.session.deadline().map_or(latest, |at| at.min(latest));
        if self.timer.deadline() != deadline {
            self.timer.as_mut().reset(deadline);
        }
    }

    fn apply_commands(&mut self) {
        let mut batch = std::mem::take(&mut self.batch);
        for command in batch.drain(..) {
            match command {
                // Dropping these tells their senders that the client is closed.
                Command::Call(..) | Command::Register(_) | Command::OpenDurable(..)
                    if self.closing.is_some() => {}
                Command::Call(frame, call) => self.session.calls.push(frame, call),
                Command::Reply(reply, connection) => self.session.reply(reply, connection),
                Command::Register(request) => self.session.topics.register(request),
                Command::Unregister(topic, id) => self.session.topics.unregister(&topic, id),
                Command::OpenDurable(number, inbox) => self.session.durable.open(number, *inbox),
                Command::CloseDurable(number) => self.session.durable.close(number),
                Command::Acknowledge(message) => self.session.durable.acknowledge(message),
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
            self.session.topics.request_round_trip();
        }
        closing.is_confirming && self.session.topics.is_applied()
    }
}
