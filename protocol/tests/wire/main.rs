//! Every wire format, against bytes from other implementations and under any split of the stream.

mod abef;
mod captured;
mod control;
mod envelope;
mod fisco;
mod link;
mod sdk;
mod sdk3;
mod support;
