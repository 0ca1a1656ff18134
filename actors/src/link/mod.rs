//! One connection to another node, in either dialect.

mod batcher;
mod fisco;
mod guard;
mod handshake;
mod login;
mod native;
mod rate;

pub(crate) use fisco::FISCO_SILENCE_PERIOD;
pub(crate) use guard::{LinkEvent, LinkGuard, LinkReport};
pub(crate) use handshake::{PeerHandler, accept_tunnel, dial};
pub(crate) use login::{
    Admission, Attempt, Introduce, IsRelayed, Login, MakeWay, Remote, Resolved, SupervisorHandle,
    Way, crossed_dials,
};
