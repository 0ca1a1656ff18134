//! Durable topics: the limits of `[store]`, and the `[[durable_subscribers]]` tables.

use std::time::{Duration, SystemTime};

use amesh_actors::settings::Durable;
use amesh_protocol::{
    amop::durable::{ConfiguredSubscriber, Options, SubscriptionKey, check_name},
    name::Name,
    pattern::Pattern,
    topic::{self, Role},
};

use super::{
    ConfigError,
    error::Origin,
    toml_reader::{Reader, entry_key},
    values,
};
use crate::durable_options::{DurableOptions, Start};

/// The name of the tables.
pub(super) const SECTION: &str = "durable_subscribers";

const YEAR: Duration = Duration::from_secs(365 * 24 * 60 * 60);

/// Makes a client's ordinary subscription to one topic a durable one.
///
/// It is for FISCO's SDKs, NATS clients and 0xABEF clients, which cannot ask for that. The client
/// gets each message as a request, and its reply is the acknowledgement.
///
/// ```
/// let billing = amesh::DurableSubscriber::new("billing", "orders.new");
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct DurableSubscriber {
    client: String,
    topic: String,
    name: String,
    options: DurableOptions,
}

impl DurableSubscriber {
    /// For the connections whose certificates have the name `client`. They share the messages.
    pub fn new(client: impl ToString, topic: impl ToString) -> Self {
        let (client, topic) = (client.to_string(), topic.to_string());
        Self { client, topic, name: "default".to_owned(), options: DurableOptions::new() }
    }

    /// The subscription's name, in place of `default`. Another name starts anew.
    pub fn name(self, name: impl ToString) -> Self {
        Self { name: name.to_string(), ..self }
    }

    /// Where it starts, and how it reads.
    pub fn options(self, options: DurableOptions) -> Self {
        Self { options, ..self }
    }

    fn build(&self) -> Result<ConfiguredSubscriber, (&'static str, String)> {
        let Self { client, topic, name, options } = self.clone();
        if Name::parse(&client).is_none() {
            return Err((
                "client",
                format!(r#"{client:?} is not the name of a certificate, like "billing""#),
            ));
        }
        check_topic(&topic).map_err(|cause| ("topic", cause))?;
        if Pattern::new(topic.clone()).is_ok_and(|pattern| !pattern.is_literal()) {
            return Err((
                "topic",
                format!("{topic:?} is a pattern, and a durable subscription reads one topic"),
            ));
        }
        check_name(&name).map_err(|why| ("name", why.to_string()))?;
        Ok(ConfiguredSubscriber {
            key: SubscriptionKey { client, name, topic: topic.into() },
            options: options.at(SystemTime::UNIX_EPOCH),
            starts_now: options.start == Start::Now,
        })
    }
}

/// Reads `[topics] durable`, the limits of `[store]`, and the tables.
pub(super) fn read(file: &Reader<'_>) -> Result<(Durable, Vec<DurableSubscriber>), ConfigError> {
    let (mut durable, mut subscribers) = (Durable::default(), Vec::new());
    durable.topics = file.list("topics.durable", |prefix| Ok(prefix.to_owned()))?;
    durable.max_age =
        file.get("store.max_age", |it| values::time(it.text()?))?.unwrap_or(durable.max_age);
    let size =
        file.get("store.max_size", |it| it.number().or_else(|_| values::size(it.text()?)))?;
    durable.max_size = size.unwrap_or(durable.max_size);
    let names = file.get("store.max_names", |it| it.number())?;
    durable.max_names = names.map_or(durable.max_names, |it| it.try_into().unwrap_or(usize::MAX));

    for index in 0..file.entries(SECTION) {
        let key = |name| format!("{}.{name}", entry_key(SECTION, index));
        let text = |name| file.get(&key(name), |value| value.text().map(str::to_owned));
        let missing =
            |name| file.origin.error(&entry_key(SECTION, index), format!("it has no `{name}`"));
        let required = |name| text(name)?.ok_or_else(|| missing(name));
        let mut subscriber = DurableSubscriber::new(required("client")?, required("topic")?);
        subscriber.name = text("name")?.unwrap_or(subscriber.name);

        let mut options = DurableOptions::new();
        if let Some(start) = file.get(&key("from"), |it| it.text()?.parse::<Start>())? {
            options = options.start(start);
        }
        let in_flight = |count| match u32::try_from(count) {
            Ok(count @ 1..=Options::MAX_IN_FLIGHT) => Ok(count as usize),
            _ => Err(format!("it must be from 1 to {}", Options::MAX_IN_FLIGHT)),
        };
        if let Some(count) = file.get(&key("in_flight"), |it| in_flight(it.number()?))? {
            options = options.in_flight(count);
        }
        if let Some(delay) = file.get(&key("redeliver_after"), |it| values::time(it.text()?))? {
            options = options.redeliver_after(delay);
        }
        subscribers.push(subscriber.options(options));
    }
    Ok((durable, subscribers))
}

/// The key at fault, and the cause.
pub(super) fn check(durable: &Durable, has_folder: bool) -> Result<(), (&'static str, String)> {
    for prefix in &durable.topics {
        check_topic(prefix).map_err(|cause| ("topics.durable", cause))?;
    }
    let faults = [
        (
            !has_folder && !durable.topics.is_empty(),
            "store.path",
            "durable topics need a folder; set store_path",
        ),
        (
            !(Duration::from_secs(1)..=100 * YEAR).contains(&durable.max_age),
            "store.max_age",
            "it must be from 1s to 100 years",
        ),
        (
            !(1 << 20..=16 << 40).contains(&durable.max_size),
            "store.max_size",
            "it must be from 1 MiB to 16384 GiB",
        ),
        (
            !(1..=100_000).contains(&durable.max_names),
            "store.max_names",
            "it must be from 1 to 100000",
        ),
    ];
    faults
        .into_iter()
        .find(|fault| fault.0)
        .map_or(Ok(()), |(_, key, cause)| Err((key, cause.to_owned())))
}

pub(super) fn build(
    drafts: &[DurableSubscriber],
    origin: &Origin,
) -> Result<Vec<ConfiguredSubscriber>, ConfigError> {
    let mut built = Vec::<ConfiguredSubscriber>::new();
    for (index, draft) in drafts.iter().enumerate() {
        let table = entry_key(SECTION, index);
        let new =
            draft.build().map_err(|(key, cause)| origin.error(&format!("{table}.{key}"), cause))?;
        if built
            .iter()
            .any(|it| (&it.key.client, &it.key.topic) == (&new.key.client, &new.key.topic))
        {
            return Err(origin.error(&table, "an earlier one has the same client and topic"));
        }
        built.push(new);
    }
    Ok(built)
}

/// A warning for each prefix that was probably meant as a pattern.
pub(super) fn surprises(durable: &Durable) -> impl Iterator<Item = String> {
    durable.topics.iter().filter(|prefix| prefix.contains(['*', '>'])).map(|prefix| {
        let plain = prefix.split(['*', '>']).next().unwrap_or_default();
        format!("[topics] durable takes prefixes, and {prefix:?} is no pattern there; did you mean {plain:?}?")
    })
}

fn check_topic(text: &str) -> Result<(), String> {
    topic::validate(text.as_bytes()).map_err(|why| why.to_string())?;
    if Role::of(text.as_bytes()) != Role::Public || text.starts_with("#!$") {
        return Err(format!(
            "{text:?} is private or reserved, and a private topic cannot be durable: its publisher must be \
             there to check each subscriber; use access rules to close a durable topic"
        ));
    }
    Ok(())
}
