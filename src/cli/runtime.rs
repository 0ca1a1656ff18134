//! The runtime on which a command runs.

use super::Failure;

/// Runs a command's future on this thread.
pub fn block_on<T>(future: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .map_err(|error| Failure::other(format!("cannot start the runtime: {error}")))?;
    let result = tokio::task::LocalSet::new().block_on(&runtime, future);
    // A read of stdin or a name lookup cannot be cancelled, and must not hold up the exit.
    runtime.shutdown_background();
    result
}
