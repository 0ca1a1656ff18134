//! SIGTERM and SIGINT, for commands that have nothing to finish before they end.

use std::{
    ffi::c_int,
    io, process,
    sync::{Arc, atomic::AtomicBool},
};

use signal_hook::{
    consts::{SIGINT, SIGTERM},
    flag, low_level,
};

use super::Failure;

/// Makes both signals end a container's first process, to which the kernel gives no default action.
///
/// Any other process keeps what it inherited, so its parent sees a death by that signal.
pub fn exit_on_stop_signals() -> Result<(), Failure> {
    if is_first_process() {
        for signal in [SIGINT, SIGTERM] {
            // The handler itself exits, so it does not matter what any thread is blocked on.
            let always = Arc::new(AtomicBool::new(true));
            flag::register_conditional_shutdown(signal, exit_code(signal), always)
                .map_err(cannot_catch)?;
        }
    }
    Ok(())
}

/// Ends the process as if SIGTERM had not been caught.
pub fn terminate() -> ! {
    die_of(SIGTERM)
}

/// The same for any signal.
pub fn die_of(signal: c_int) -> ! {
    if !is_first_process() {
        let _ = low_level::emulate_default_handler(signal);
    }
    process::exit(exit_code(signal))
}

pub fn cannot_catch(error: io::Error) -> Failure {
    Failure::other(format!("cannot catch signals: {error}"))
}

fn is_first_process() -> bool {
    process::id() == 1
}

/// What a shell reports for a process that `signal` ended.
fn exit_code(signal: c_int) -> c_int {
    128 + signal
}
