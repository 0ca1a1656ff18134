//! A node with one of everything, for testing the views of a status.

use amesh_actors::status::Status;

pub(crate) fn status() -> Status {
    serde_json::from_str(include_str!("sample.json")).unwrap()
}
