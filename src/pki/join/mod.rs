//! Joining a network in three steps. No key leaves the member, which has a client CA of its own.

mod accept;
mod approve;
mod forms;
mod request;

pub(crate) use self::{
    accept::accept,
    approve::approve,
    forms::{Answer, Request},
    request::{Applicant, request},
};
