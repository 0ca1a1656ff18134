//! The certificate authorities of a network, and the folders that hold what they issue.

mod authority;
mod error;
mod files;
pub(crate) mod issued;
#[cfg(feature = "cli")]
pub(crate) mod join;
mod network;
mod place;
mod record;

pub(crate) use self::{
    authority::{Authority, DEFAULT_DAYS, Role},
    error::PkiError,
    files::{NewFiles, read, read_leaf},
    network::{Network, Plan, write_network},
    place::Place,
    record::Record,
};
