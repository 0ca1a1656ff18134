//! `amesh demo`.

mod folders;
mod mesh;
mod proxy;
mod report;
mod scenes;

use std::{
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{
    signal::unix::{SignalKind, signal},
    sync::Mutex,
};

use self::mesh::Mesh;
use super::{Failure, block_on, print, signals};

/// Only a scene that has gone wrong takes this long.
const SCENE_TIMEOUT: Duration = Duration::from_secs(30);

/// Run three nodes on loopback, and show each kind of messaging
///
/// It needs no set-up: it takes free ports and a temporary folder, and leaves nothing behind. It
/// checks every result, and ends with 1 if one is wrong.
#[derive(Debug, clap::Args)]
pub struct Args {}

pub fn run(_: Args) -> Result<(), Failure> {
    block_on(async {
        let start = Instant::now();
        // Caught before any key is written, so that the folder is removed even then.
        let mut interrupt = signal(SignalKind::interrupt()).map_err(signals::cannot_catch)?;
        let mut terminate = signal(SignalKind::terminate()).map_err(signals::cannot_catch)?;
        let folder = tempfile::Builder::new().prefix("amesh-demo-").tempdir();
        let folder = folder.map_err(|e| Failure::other(format!("no temporary folder: {e}")))?;
        let configs = folders::write(folder.path()).map_err(Failure::other)?;
        // On another thread, so that a full stdout does not keep the signals from this one.
        let starting = Arc::new(Mutex::new(()));
        let lock = starting.clone();
        let playing = tokio::task::spawn_blocking(move || block_on(play(&configs, lock, start)));
        // A node that starts would make its store again, so none may from then on.
        let stop_starts = async || std::mem::forget(starting.lock().await);
        tokio::select! {
            biased;
            _ = interrupt.recv() => {
                stop_starts().await;
                Err(Failure::other("interrupted"))
            }
            _ = terminate.recv() => {
                stop_starts().await;
                drop(folder);
                signals::terminate()
            }
            outcome = playing => outcome.map_err(|_| Failure::other("the demo panicked"))?,
        }
    })
}

async fn play(
    configs: &[PathBuf],
    starting: Arc<Mutex<()>>,
    start: Instant,
) -> Result<(), Failure> {
    print("Three organisations share a CA. Each runs a node, and there is no broker.\n")?;
    let mut mesh = scene("The mesh", Mesh::start(configs, starting)).await?;
    scene("Unicast: one subscriber gets the request, and replies", scenes::unicast(&mesh)).await?;
    scene("Multicast: every subscriber gets the message", scenes::multicast(&mesh)).await?;
    scene("Nobody listens: the sender is told at once", scenes::no_subscriber(&mesh)).await?;
    scene("A private topic: only the key holder is served", scenes::private(&mesh)).await?;
    scene("Access rules: each node decides who may use its topics", scenes::access(&mesh)).await?;
    scene("A cut link heals, and nothing is lost", scenes::cut_link(&mesh)).await?;
    scene("A durable topic: messages outlast restarts", scenes::durable(&mut mesh)).await?;
    mesh.stop().await;
    print(format!(
        "\nAll checks passed in {:.1} s. For a mesh of your own: amesh init mesh && amesh up mesh\n",
        start.elapsed().as_secs_f64()
    ))
}

async fn scene<T>(
    title: &str,
    play: impl Future<Output = Result<T, Failure>>,
) -> Result<T, Failure> {
    print(format!("\n{title}\n"))?;
    let outcome = tokio::time::timeout(SCENE_TIMEOUT, play).await;
    outcome.map_err(|_| Failure::other("what should have come next did not happen"))?
}
