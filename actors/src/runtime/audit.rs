//! The audit trail: who logged in, was refused, subscribed or was denied. It never sees a payload.

use std::{
    collections::BTreeMap,
    fmt,
    hash::{BuildHasher, DefaultHasher, Hash, Hasher},
};

use amesh_protocol::{
    access::{Action, Kind, Principal},
    close::CloseReason,
    identity::NodeId,
    name::Identity,
};
use log::{Level, kv::Value};
use parking_lot::Mutex;

use super::{counters::Counter, reports::LogPrefix};

/// The target of its log records.
const AUDIT: &str = "amesh::audit";

/// In one period: how many parties get lines of their own for one kind of event, and how many each.
const MEMBER_LIMITS: (usize, usize) = (32 * 1024, 20);
/// The same for refusals, which anybody can cause.
const STRANGER_LIMITS: (usize, usize) = (64, 4);

/// A client, a peer, or a caller that wants to be one.
#[derive(Clone, Debug)]
pub(crate) struct Party {
    pub kind: Kind,
    pub port: &'static str,
    pub address: String,
    pub identity: Option<Identity>,
    /// Whether it has shown that it holds the key of a certificate that we accept.
    pub is_verified: bool,
}

impl Party {
    /// One that has shown no certificate.
    pub fn new(port: &'static str, address: impl fmt::Display) -> Self {
        let kind = if port == "p2p" { Kind::Node } else { Kind::Client };
        Self { kind, port, address: address.to_string(), identity: None, is_verified: false }
    }

    /// Says whether its address is only that of a relay.
    pub fn behind_relay(self, is_relayed: bool) -> Self {
        if is_relayed { Self { address: format!("relay {}", self.address), ..self } } else { self }
    }

    pub fn verified(self, identity: Option<Identity>) -> Self {
        Self { is_verified: identity.is_some(), identity, ..self }
    }

    pub fn verified_identity(&self) -> Option<&Identity> {
        self.identity.as_ref().filter(|_| self.is_verified)
    }

    pub fn principal(&self) -> Principal {
        Principal::new(self.kind, self.verified_identity())
    }

    /// Stands for its key, or for its host if it has shown none.
    pub fn owner(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        self.verified_identity().map(|it| it.id).ok_or(self.host()).hash(&mut hasher);
        hasher.finish()
    }

    /// Its address without the port, which changes with each connection.
    pub fn host(&self) -> &str {
        self.address.rsplit_once(':').map_or(&self.address, |(host, _)| host)
    }
}

impl fmt::Display for Party {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { port, address, .. } = self;
        let noun = if self.kind == Kind::Node { "peer" } else { "client" };
        let Some(Identity { name, id, serial }) = &self.identity else {
            return write!(f, "{address} on the {port} port");
        };
        let doubt = if self.is_verified { "" } else { "unverified " };
        write!(f, "{doubt}{noun} {name} ({}, serial {serial}) at {address}", id.short())?;
        if self.kind == Kind::Node { Ok(()) } else { write!(f, " on the {port} port") }
    }
}

/// Something that a party has done.
#[derive(Clone, Copy)]
pub(crate) enum Event<'a> {
    /// With the verb for it.
    Login(&'static str),
    Refusal(&'a CloseReason),
    Subscription(&'a [u8]),
    /// With the index of the rule.
    Denial(Action, &'a [u8], usize),
    /// This other key is connected under the party's name.
    SharedName(NodeId),
}

impl Event<'_> {
    fn label(&self) -> &'static str {
        match self {
            Self::Login(_) => "login",
            Self::Refusal(_) => "refusal",
            Self::Subscription(_) => "subscription",
            Self::Denial(..) => "denial",
            Self::SharedName(_) => "shared_name",
        }
    }

    fn level(&self) -> Level {
        match self {
            Self::Login(_) | Self::Subscription(_) => Level::Info,
            Self::Refusal(_) | Self::Denial(..) | Self::SharedName(_) => Level::Warn,
        }
    }

    /// What makes it differ from a repeat.
    fn subject(&self) -> (&str, &[u8]) {
        match self {
            Self::Login(verb) => (verb, &[]),
            Self::Refusal(reason) => (reason.label(), &[]),
            Self::Subscription(topic) => ("", topic),
            Self::Denial(action, topic, _) => (action.label(), topic),
            Self::SharedName(other) => ("", other.as_bytes()),
        }
    }
}

/// One party's events of one kind, in this period.
struct Tally {
    /// Absent for those beyond the limit on parties, which are counted together.
    party: Option<Party>,
    level: Level,
    /// A hash of each event that has had its line.
    logged: Vec<u64>,
    unlogged: u64,
}

/// Logs an event the first time in a period, and then counts its repeats. Each party has limits of
/// its own, so that a flood from one hides nothing that another does.
pub(crate) struct Audit {
    /// By who was denied what.
    pub denials: Counter,
    prefix: LogPrefix,
    hasher: foldhash::fast::RandomState,
    tallies: Mutex<BTreeMap<&'static str, foldhash::HashMap<u64, Tally>>>,
}

impl Audit {
    pub fn new(prefix: LogPrefix) -> Self {
        let (denials, hasher, tallies) = Default::default();
        Self { denials, prefix, hasher, tallies }
    }

    pub fn record(&self, party: &Party, event: Event<'_>) {
        if let Event::Denial(action, ..) = event {
            self.denials.add(denial_label(party.kind, action), 1);
        }
        let level = if self.is_due(party, event) { event.level() } else { Level::Debug };
        if !log::log_enabled!(target: AUDIT, level) {
            return;
        }
        let text = |topic| String::from_utf8_lossy(topic).into_owned();
        let (message, details) = match event {
            Event::Login(verb) => (format!("{party} {verb}"), vec![]),
            Event::Refusal(reason) => {
                (format!("refused {party}: {reason}"), vec![("reason", reason.label().into())])
            }
            Event::Subscription(topic) => {
                (format!("{party} subscribed to {:?}", text(topic)), vec![("topic", text(topic))])
            }
            Event::Denial(action, topic, index) => {
                let (action, topic, rule) = (action.label(), text(topic), index + 1);
                (
                    format!("{party} may not {action} to {topic:?}, by access rule {rule}"),
                    vec![("action", action.into()), ("topic", topic), ("rule", rule.to_string())],
                )
            }
            Event::SharedName(other) => (
                format!(
                    "{party} has the same name as the key {other}, so rules cannot tell them apart"
                ),
                vec![("other_id", other.to_string())],
            ),
        };
        self.write(level, event.label(), Some(party), details, &message);
    }

    /// Ends the period, with a line for each party whose events have not all had one.
    pub fn flush(&self) {
        for (label, tallies) in std::mem::take(&mut *self.tallies.lock()) {
            for Tally { party, level, unlogged, .. } in tallies.into_values() {
                let who = party.as_ref().map_or("others".to_owned(), Party::to_string);
                if unlogged > 0 {
                    let message = format!("{unlogged} more {label}(s) of {who}");
                    let details = vec![("count", unlogged.to_string())];
                    self.write(level, label, party.as_ref(), details, &message);
                }
            }
        }
    }

    /// Logs an event that is the node's own, and too rare to need a summary.
    pub fn write_own(&self, level: Level, label: &'static str, own: &Identity, message: &str) {
        self.write(level, label, None, identity_fields(own).into(), message);
    }

    fn is_due(&self, party: &Party, event: Event<'_>) -> bool {
        let is_refusal = matches!(event, Event::Refusal(_));
        let (max_parties, max_lines) = if is_refusal { STRANGER_LIMITS } else { MEMBER_LIMITS };
        let key = match party.verified_identity() {
            Some(identity) => self.hash((party.kind, identity.id)),
            None => self.hash((party.port, party.host())),
        };
        let mut all = self.tallies.lock();
        let tallies = all.entry(event.label()).or_default();
        // Strangers must not crowd out a member.
        let has_room = tallies.len()
            < if party.is_verified { MEMBER_LIMITS.0 } else { max_parties }
            || tallies.contains_key(&key);
        let tally = tallies.entry(if has_room { key } else { 0 }).or_insert_with(|| Tally {
            party: has_room.then(|| party.clone()),
            level: event.level(),
            logged: Vec::new(),
            unlogged: 0,
        });
        let serial = party.identity.as_ref().map(|identity| &identity.serial);
        let line = self.hash((event.subject(), party.port, party.host(), serial));
        let is_due = has_room && tally.logged.len() < max_lines && !tally.logged.contains(&line);
        if is_due {
            tally.logged.push(line);
        } else {
            tally.unlogged += 1;
        }
        is_due
    }

    fn hash(&self, value: impl Hash) -> u64 {
        self.hasher.hash_one(value)
    }

    fn write(
        &self,
        level: Level,
        label: &'static str,
        party: Option<&Party>,
        details: Vec<(&'static str, String)>,
        message: &str,
    ) {
        if !log::log_enabled!(target: AUDIT, level) {
            return;
        }
        let mut fields =
            vec![("event", label.to_owned()), ("node", self.prefix.0.name.to_string())];
        if let Some(party) = party {
            fields.push(("kind", party.kind.label().to_owned()));
            for (key, value) in party.identity.iter().flat_map(identity_fields) {
                // Whoever searches for a name must not find one that was only claimed.
                fields.push((if party.is_verified { key } else { claimed(key) }, value));
            }
            fields.extend([("address", party.address.clone()), ("port", party.port.to_owned())]);
        }
        fields.extend(details);
        let fields = fields.iter().map(|(key, text)| match (*key, text.parse::<u64>()) {
            ("rule" | "count", Ok(number)) => (*key, Value::from(number)),
            _ => (*key, Value::from(text.as_str())),
        });
        let fields: Vec<_> = fields.collect();
        log::logger().log(
            &log::Record::builder()
                .level(level)
                .target(AUDIT)
                .key_values(&fields.as_slice())
                .args(format_args!("{} {message}", self.prefix))
                .build(),
        );
    }
}

fn identity_fields(Identity { name, id, serial }: &Identity) -> [(&'static str, String); 3] {
    [("name", name.to_string()), ("id", id.to_string()), ("serial", serial.to_string())]
}

fn claimed(key: &str) -> &'static str {
    match key {
        "name" => "claimed_name",
        "id" => "claimed_id",
        _ => "claimed_serial",
    }
}

fn denial_label(kind: Kind, action: Action) -> &'static str {
    match (kind, action) {
        (Kind::Client, Action::Publish) => "client_publish",
        (Kind::Client, Action::Subscribe) => "client_subscribe",
        (Kind::Node, Action::Publish) => "node_publish",
        (Kind::Node, Action::Subscribe) => "node_subscribe",
    }
}

#[cfg(test)]
mod tests {
    use amesh_protocol::{close::Cause, name::Name};

    use super::*;

    fn member(number: u8) -> Party {
        let (name, id) = (Name::from_parts(["member"]), NodeId::from([number; 32]));
        Party::new("sdk", "10.0.0.1:5000").verified(Some(Identity {
            name,
            id,
            serial: "01".into(),
        }))
    }

    fn audit() -> Audit {
        Audit::new(LogPrefix(member(0).identity.unwrap()))
    }

    #[test]
    fn a_flood_from_one_party_takes_no_line_from_another() {
        let (audit, flooder) = (audit(), member(1));
        let is_due = |party: &Party, topic: u32| {
            audit.is_due(party, Event::Denial(Action::Publish, &topic.to_be_bytes(), 0))
        };
        assert!(is_due(&flooder, 0) && !is_due(&flooder, 0));
        assert_eq!((1..1000).filter(|&topic| is_due(&flooder, topic)).count(), MEMBER_LIMITS.1 - 1);
        assert!(is_due(&member(2), 0));
        audit.flush();
        assert!(is_due(&flooder, 0));
    }

    #[test]
    fn strangers_at_many_addresses_make_few_lines_and_all_are_counted() {
        let (audit, reason) = (audit(), Cause::Tls.into());
        let stranger = |number: u32| Party::new("sdk", format!("host{}:{number}", number / 2));
        let lines = (0..2000).filter(|&it| audit.is_due(&stranger(it), Event::Refusal(&reason)));
        assert_eq!(lines.count(), STRANGER_LIMITS.0);
        let tallies = &audit.tallies.lock()["refusal"];
        assert_eq!(tallies.len(), STRANGER_LIMITS.0 + 1);
        assert_eq!(tallies.values().map(|it| it.unlogged).sum::<u64>(), 2000 - 64);
    }
}
