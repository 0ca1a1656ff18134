//! The 0xABEF port, for Netty-style clients.

mod adapter;
mod connection;
mod handler;
mod login;
mod names;
mod port;

pub(crate) use handler::AbefHandler;
