//! How a program talks to `scripts/bench.sh`.
//!
//! The script paces each program, so that it can look at the servers in between. A program prints
//! a line of JSON when it is ready, and goes on when it reads a line. It ends when stdin closes,
//! and so never outlives the script.

use std::{
    io::{self, Write},
    num::{NonZeroU32, NonZeroU64, NonZeroUsize},
    path::PathBuf,
    time::Duration,
};

use serde::Serialize;

use crate::{Limit, Pattern, Plan, report::Report};

/// The two servers of a load.
#[derive(clap::Args)]
pub struct Servers {
    /// The publisher's server
    #[arg(long)]
    pub from: String,
    /// A folder with ca.crt, sdk.crt and sdk.key for that server
    #[arg(long)]
    pub from_certs: PathBuf,
    /// The subscribers' server
    #[arg(long)]
    pub to: String,
    /// The same for that server
    #[arg(long)]
    pub to_certs: PathBuf,
    /// Topics are this, a dot and a number
    #[arg(long, default_value = "bench")]
    topic: String,
}

impl Servers {
    /// All of one length, so that more topics do not mean larger messages.
    pub fn topic(&self, number: u64) -> String {
        format!("{}.{number:05}", self.topic)
    }
}

/// A load, as the script asks for it.
#[derive(clap::Args)]
pub struct LoadArgs {
    #[arg(long)]
    pattern: Pattern,
    #[arg(long)]
    size: usize,
    #[arg(long)]
    in_flight: NonZeroU64,
    #[arg(long)]
    rate: Option<NonZeroU32>,
    /// Connections that count or echo the messages
    #[arg(long)]
    pub subscribers: NonZeroUsize,
    #[arg(long)]
    topics: NonZeroU64,
    #[arg(long)]
    warm_up: f64,
    #[arg(long)]
    seconds: f64,
    /// Stop after this many messages instead
    #[arg(long)]
    count: Option<u64>,
}

impl LoadArgs {
    /// What to send.
    pub fn plan(&self, servers: &Servers) -> Plan {
        let Self { pattern, size, in_flight, rate, topics, .. } = *self;
        let topics = (0..topics.get()).map(|number| servers.topic(number)).collect();
        Plan { pattern, size, in_flight: in_flight.get(), rate, topics }
    }

    /// Warms up, waits for the cue, runs the load and prints its report.
    pub async fn measure(&self, mut run: impl AsyncFnMut(Limit) -> Report) -> io::Result<()> {
        let time = |seconds| Limit::Time(Duration::from_secs_f64(seconds));
        if let Some(trouble) = run(time(self.warm_up)).await.trouble() {
            return Err(io::Error::other(format!("while warming up: {trouble}")));
        }
        say_ready()?;
        cue().await?;
        let report = run(self.count.map_or(time(self.seconds), Limit::Count)).await;
        say(&serde_json::json!({ "trouble": report.trouble(), "report": report }))?;
        cue().await
    }
}

/// Prints a line for the script.
pub fn say(message: &impl Serialize) -> io::Result<()> {
    writeln!(io::stdout(), "{}", serde_json::to_string(message)?)
}

/// Tells the script that what it asked for is set up.
pub fn say_ready() -> io::Result<()> {
    say(&serde_json::json!({ "ready": true }))
}

/// Waits for the script to send a line, or to close stdin.
pub async fn cue() -> io::Result<()> {
    next_cue().await.map(drop)
}

/// As [`cue`], and false if stdin was closed.
pub async fn next_cue() -> io::Result<bool> {
    tokio::task::spawn_blocking(|| Ok(io::stdin().read_line(&mut String::new())? > 0)).await?
}
