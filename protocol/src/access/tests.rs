//! The rule matcher, beside a naive one that works on the rules' text.

use super::*;
use crate::{
    identity::NodeId,
    name::Name,
    pattern::{Pattern, PatternError},
    topic::{self, PRIVATE_PREFIX, PUSH_PREFIX},
};

/// Its patterns, publishers and subscribers.
type Text = [Vec<String>; 3];

fn rules(texts: &[Text]) -> Rules {
    let selectors = |texts: &[String]| texts.iter().map(|it| it.parse().unwrap()).collect();
    let rule = |[topics, publish, subscribe]: &Text| Rule {
        topics: topics.iter().map(|it| Pattern::new(it.clone()).unwrap()).collect(),
        publish: selectors(publish),
        subscribe: selectors(subscribe),
    };
    Rules::new(texts.iter().map(rule).collect())
}

fn closing(patterns: &[&str]) -> Rules {
    rules(&Vec::from_iter(patterns.iter().map(|it| [vec![it.to_string()], vec![], vec![]])))
}

fn naive_match(pattern: &[&str], topic: &[&str]) -> bool {
    match (pattern, topic) {
        ([], []) | ([">"], [_, ..]) => true,
        ([first, pattern @ ..], [token, topic @ ..]) if *first == "*" || first == token => {
            naive_match(pattern, topic)
        }
        _ => false,
    }
}

fn naive_find(texts: &[Text], topic: &str) -> Option<usize> {
    let tokens: Vec<_> = topic.split('.').collect();
    let matches = |pattern: &String| naive_match(&Vec::from_iter(pattern.split('.')), &tokens);
    texts.iter().position(|[topics, ..]| topics.iter().any(matches))
}

fn naive_includes(selector: &str, who: &Principal) -> bool {
    let Some(rest) = selector.strip_prefix(&format!("{}:", who.kind.label())) else { return false };
    let name = who.name.as_ref().map(Name::as_str);
    match rest.strip_suffix('*') {
        Some("") => true,
        Some(prefix) => name.is_some_and(|name| name.starts_with(prefix)),
        None if rest.len() == 64 => who.id.is_some_and(|id| id.to_string() == rest),
        None => name == Some(rest),
    }
}

fn some<T>(rng: &mut fastrand::Rng, most: usize, one: impl Fn(&mut fastrand::Rng) -> T) -> Vec<T> {
    (0..rng.usize(1..=most)).map(|_| one(rng)).collect()
}

fn random_rules(rng: &mut fastrand::Rng) -> Vec<Text> {
    let pattern = |rng: &mut fastrand::Rng| {
        let mut tokens = some(rng, 3, |rng| rng.choice(["a", "b", "ab", "*"]).unwrap());
        if rng.u8(..3) == 0 {
            *tokens.last_mut().unwrap() = ">";
        }
        tokens.join(".")
    };
    let selector = |rng: &mut fastrand::Rng| {
        let id = "01".repeat(32);
        let scope = rng.choice(["*", "x", "y", "x/*", "x/y", "x/y/*", &id]).unwrap();
        format!("{}:{scope}", rng.choice(["client", "node"]).unwrap())
    };
    some(rng, 9, |rng| [some(rng, 2, pattern), some(rng, 3, selector), some(rng, 3, selector)])
}

#[test]
fn the_matcher_agrees_with_a_naive_one() {
    let mut verdicts = [0; 2];
    for seed in 0..400 {
        let rng = &mut fastrand::Rng::with_seed(seed);
        let texts = random_rules(rng);
        let (rules, mut cache) = (rules(&texts), RuleCache::default());
        for _ in 0..50 {
            let id = "01".repeat(32);
            let name = rng.choice(["x", "xy", "x/y", "x/y/z", "y/x", &id, ""]).unwrap();
            let who = Principal {
                kind: rng.choice([Kind::Client, Kind::Node]).unwrap(),
                name: Name::parse(name),
                id: (!name.is_empty()).then(|| NodeId::from([rng.u8(1..4); 32])),
            };
            let tokens = some(rng, 4, |rng| rng.choice(["a", "b", "ab", "", "*", ">"]).unwrap());
            let (plain, rights) = (tokens.join("."), Rights::new(&rules, &who));
            let private = format!("{PRIVATE_PREFIX}{plain}");
            let forms = [
                plain.clone().into_bytes(),
                format!("{PUSH_PREFIX}{private}").into_bytes(),
                topic::challenge_topic(private.as_bytes(), 7),
                private.into_bytes(),
            ];
            for (action, list) in [(Action::Publish, 1), (Action::Subscribe, 2)] {
                let denial = naive_find(&texts, &plain)
                    .filter(|&rule| !texts[rule][list].iter().any(|it| naive_includes(it, &who)));
                verdicts[usize::from(denial.is_some())] += 1;
                for form in &forms {
                    assert_eq!(cache.find(&rules, form), naive_find(&texts, &plain));
                    let found = rights.denial(action, form);
                    assert_eq!(found, denial, "seed {seed}: {who:?} {action:?} {plain:?}");
                }
            }
        }
    }
    assert!(verdicts.iter().all(|&count| count > 5_000), "{verdicts:?}");
}

#[test]
fn a_pattern_is_shadowed_exactly_if_no_topic_reaches_its_rule() {
    let mut topics = vec![String::new()];
    for _ in 0..4 {
        let longer =
            topics.iter().flat_map(|it| ["a", "b", "ab", "z"].map(|t| format!("{it}.{t}")));
        topics = longer.chain([String::new()]).collect();
    }
    topics.retain(|it| !it.is_empty());
    let mut shadowed = 0;
    for seed in 0..150 {
        let texts = random_rules(&mut fastrand::Rng::with_seed(seed));
        let rules = rules(&texts);
        for (index, rule) in rules.as_slice().iter().enumerate() {
            let is_reached = topics.iter().any(|it| naive_find(&texts, &it[1..]) == Some(index));
            let is_shadowed = rule.topics.iter().all(|it| rules.shadow(index, it).is_some());
            assert_ne!(is_reached, is_shadowed, "seed {seed}, rule {index}");
            shadowed += usize::from(is_shadowed);
        }
    }
    assert!(shadowed > 50, "{shadowed}");
}

#[test]
fn the_last_wildcard_matches_topics_that_are_no_nats_subjects() {
    for topic in ["", ".", "a b", "a..b", "*", "\u{0}"] {
        assert_eq!(closing(&[">"]).find(topic.as_bytes()), Some(0), "{topic:?}");
    }
    assert_eq!(closing(&["pay.>"]).find(b"pay."), Some(0));
    assert_eq!(closing(&["pay.>"]).find(b"pay"), None);
}

#[test]
fn mistakes_in_patterns_and_selectors_are_refused() {
    for text in ["", "orders.", ".a", "a..b"] {
        assert_eq!(Pattern::new(text), Err(PatternError::EmptyToken), "{text:?}");
    }
    assert_eq!(Pattern::new("a.>.b"), Err(PatternError::RestNotLast));
    for text in ["bank", "*", "peer:bank", "node:", "node:ba*", "node:*/x", "node:/*"] {
        assert!(text.parse::<Selector>().is_err(), "{text:?}");
    }
    assert_eq!(" Node: agencyA/* ".parse::<Selector>().unwrap().to_string(), "node:agencyA/*");
}

#[test]
fn a_pattern_is_denied_only_if_all_its_topics_are() {
    let mut denied = 0;
    let who = Principal { kind: Kind::Client, name: Name::parse("x"), id: None };
    for seed in 0..400 {
        let rng = &mut fastrand::Rng::with_seed(seed);
        let rights = Rights::new(&rules(&random_rules(rng)), &who);
        for [patterns, ..] in random_rules(rng) {
            let pattern = Pattern::new(patterns[0].clone()).unwrap();
            let is_denied = rights.pattern_denial(Action::Subscribe, &pattern).is_some();
            denied += usize::from(is_denied);
            for _ in 0..20 {
                let token = |rng: &mut fastrand::Rng| rng.choice(["a", "b", "ab", "z"]).unwrap();
                let topic = patterns[0]
                    .replace('*', token(rng))
                    .replace('>', &some(rng, 3, token).join("."));
                let is_allowed = rights.allows(Action::Subscribe, topic.as_bytes());
                assert!(!(is_denied && is_allowed), "seed {seed}: {pattern} {topic}");
                assert!(!pattern.is_literal() || is_denied || is_allowed, "seed {seed}: {pattern}");
            }
        }
    }
    assert!(denied > 200, "{denied}");
}
