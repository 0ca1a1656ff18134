//! Access rules: from a program or from `[[access]]` tables, and the warnings about them.

use amesh_protocol::{
    access::{Rule, Rules, Selector},
    pattern::{Pattern, Token},
    topic::Role,
};

use super::{
    ConfigError,
    error::Origin,
    toml_reader::{Reader, entry_key},
};

/// The name of the tables.
pub(super) const SECTION: &str = "access";

/// Who may publish and subscribe to some topics. Whoever it does not list may not.
///
/// The first rule that matches a topic decides, and a topic that none matches is open.
///
/// ```
/// let rule = amesh::AccessRule::new(["payments.>"])
///     .publish(["client:billing", "node:bank"])
///     .subscribe(["client:*", "node:agencyA/*"]);
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct AccessRule {
    topics: Vec<String>,
    publish: Vec<String>,
    subscribe: Vec<String>,
}

impl AccessRule {
    /// A rule that closes these topics. In a pattern, `*` is one token between dots and `>` is the
    /// rest.
    pub fn new(patterns: impl IntoIterator<Item: ToString>) -> Self {
        let topics = patterns.into_iter().map(|it| it.to_string()).collect();
        Self { topics, publish: Vec::new(), subscribe: Vec::new() }
    }

    /// Lets these send multicasts and requests. Each is `client:` for one of this node's clients or
    /// `node:` for a peer, and then a name, an ID, a CA's name with `/*`, or `*`.
    pub fn publish(mut self, who: impl IntoIterator<Item: ToString>) -> Self {
        self.publish.extend(who.into_iter().map(|it| it.to_string()));
        self
    }

    /// Lets these get them.
    pub fn subscribe(mut self, who: impl IntoIterator<Item: ToString>) -> Self {
        self.subscribe.extend(who.into_iter().map(|it| it.to_string()));
        self
    }
}

/// The `[[access]]` tables of a file, and a warning for each list that one leaves out.
pub(super) fn read(file: &Reader<'_>) -> Result<(Vec<AccessRule>, Vec<String>), ConfigError> {
    let (mut rules, mut notices) = (Vec::new(), Vec::new());
    for index in 0..file.entries(SECTION) {
        let key = |name| format!("{}.{name}", entry_key(SECTION, index));
        let who = |name| file.list(&key(name), |text| selector(text).map(|_| text.to_owned()));
        let topics = file.list(&key("topics"), |text| pattern(text).map(|_| text.to_owned()))?;
        rules.push(AccessRule { topics, publish: who("publish")?, subscribe: who("subscribe")? });
        for action in ["publish", "subscribe"].into_iter().filter(|it| !file.has(&key(it))) {
            let place = place(&file.origin, index);
            notices.push(format!(
                "{place} has no `{action}`, so nobody may {action}; if that is meant, write {action} = []"
            ));
        }
    }
    Ok((rules, notices))
}

pub(super) fn build(drafts: &[AccessRule], origin: &Origin) -> Result<Rules, ConfigError> {
    let rule = |draft: &AccessRule| -> Result<_, String> {
        if draft.topics.is_empty() {
            return Err(r#"it names no topics; for all of them, write topics = [">"]"#.to_owned());
        }
        let who = |list: &[String]| list.iter().map(|it| selector(it)).collect::<Result<_, _>>();
        let topics = draft.topics.iter().map(|it| pattern(it)).collect::<Result<_, _>>()?;
        Ok(Rule { topics, publish: who(&draft.publish)?, subscribe: who(&draft.subscribe)? })
    };
    let rules = drafts.iter().enumerate().map(|(index, draft)| {
        rule(draft).map_err(|cause| origin.error(&entry_key(SECTION, index), cause))
    });
    rules.collect::<Result<_, _>>().map(Rules::new)
}

/// A warning for each pattern that never matches, or that looks like more than it is.
pub(super) fn surprises(rules: &Rules, origin: &Origin) -> Vec<String> {
    let mut notices = Vec::new();
    for (index, rule) in rules.as_slice().iter().enumerate() {
        for pattern in &rule.topics {
            let has_wildcard_inside = |token| match token {
                Token::Literal(text) => text.contains(&b'*') || text.contains(&b'>'),
                Token::One | Token::Rest => false,
            };
            let surprise = if let Some(earlier) = rules.shadow(index, pattern) {
                format!("can never match, because {} comes first", place(origin, earlier))
            } else if Role::of(pattern.as_bytes()) == Role::Private {
                "can never match, because a rule names a private topic without its prefix".into()
            } else if pattern.tokens().any(has_wildcard_inside) {
                "matches only that very text: * and > are wildcards only alone between dots".into()
            } else {
                continue;
            };
            notices.push(format!("{}: {:?} {surprise}", place(origin, index), pattern.to_string()));
        }
    }
    notices
}

/// What a message calls the rule at `index`.
pub(super) fn place(origin: &Origin, index: usize) -> String {
    match origin.line(&entry_key(SECTION, index)) {
        Some(line) => format!("access rule {} (line {line})", index + 1),
        None => format!("access rule {}", index + 1),
    }
}

fn pattern(text: &str) -> Result<Pattern, String> {
    Pattern::new(text.to_owned()).map_err(|why| format!("{text:?} is not a pattern: {why}"))
}

fn selector(text: &str) -> Result<Selector, String> {
    text.parse::<Selector>().map_err(|why| why.to_string())
}
