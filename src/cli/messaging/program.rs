//! Runs the program of `amesh reply --command` for one request.

use std::{ffi::OsStr, process::Stdio, time::Duration};

use bytes::Bytes;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    process::Command,
    time,
};

use crate::client::{Message, Sender};

const SHELL: [&str; 2] = if cfg!(windows) { ["cmd", "/C"] } else { ["/bin/sh", "-c"] };

/// What `line` writes on stdout, or why that is no answer. Nothing of the request enters the line.
pub async fn run(
    line: &OsStr,
    request: &Message,
    limit: usize,
    timeout: Duration,
) -> Result<Bytes, String> {
    let sender = request.sender();
    let mut child = Command::new(SHELL[0])
        .args([OsStr::new(SHELL[1]), line])
        // No variable can hold a zero byte.
        .env("AMESH_TOPIC", request.topic().replace('\0', "\u{fffd}"))
        .env("AMESH_FROM_NODE", sender.map_or("", Sender::node))
        .env("AMESH_FROM_CLIENT", sender.and_then(Sender::client).unwrap_or_default())
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .kill_on_drop(true)
        .spawn()
        .map_err(|error| format!("could not start: {error}"))?;
    let (mut stdin, stdout) =
        (child.stdin.take().expect("it is piped"), child.stdout.take().expect("it is piped"));
    let feed = async move {
        // A program may answer without reading it all.
        let _ = stdin.write_all(request.payload()).await;
        drop(stdin);
        std::future::pending().await
    };
    let collect = async {
        let mut output = Vec::new();
        stdout
            .take(limit as u64 + 1)
            .read_to_end(&mut output)
            .await
            .map_err(|error| error.to_string())?;
        if output.len() > limit {
            return Err(format!("wrote over {limit} bytes"));
        }
        let status = child.wait().await.map_err(|error| error.to_string())?;
        if status.success() { Ok(output.into()) } else { Err(format!("ended with {status}")) }
    };
    tokio::select! {
        outcome = collect => outcome,
        never = feed => never,
        () = time::sleep(timeout) => Err(format!("took over {}", humantime::format_duration(timeout))),
    }
}
