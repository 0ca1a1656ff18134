//! Attachments as headers, for a client whose handshake asks for that.

use std::collections::BTreeMap;

use super::key;
use crate::{
    amop::{HeaderError, Headers},
    envelope::{Attachments, MAX_ATTACHMENTS, REFUSED_KEY},
};

/// The port's own attachments, which are never headers.
const OWN_KEYS: [&str; 9] = [
    key::NODE_ID,
    key::TOPIC,
    key::SUBSCRIBE,
    key::RESULT,
    key::FROM_NODE,
    key::FROM_NODE_ID,
    key::FROM_CLIENT,
    key::HEADERS,
    REFUSED_KEY,
];

pub(super) fn to_headers(attachments: &Attachments) -> Result<Headers, HeaderError> {
    let mut headers = Headers::new();
    for (name, value) in attachments.iter().filter(|(name, _)| !is_own(name)) {
        headers.append(name, value)?;
    }
    Ok(headers)
}

/// An attachment's name cannot repeat, so the values of one header name are joined, as in HTTP.
pub(super) fn add_headers(attachments: &mut Attachments, headers: &Headers) {
    let (mut names, mut values) = (Vec::new(), BTreeMap::<&str, Vec<&[u8]>>::new());
    for (name, value) in headers.iter() {
        if let Some(name) = str::from_utf8(name).ok().filter(|name| !is_own(name)) {
            names.extend((!values.contains_key(name)).then_some(name));
            values.entry(name).or_default().push(value);
        }
    }
    for name in names.into_iter().take(MAX_ATTACHMENTS - attachments.len()) {
        attachments.insert(name, &values[name].join(&b", "[..])).expect("headers are short");
    }
}

fn is_own(name: &str) -> bool {
    OWN_KEYS.iter().any(|own| own.eq_ignore_ascii_case(name))
}
