//! Access rules, with a pattern on each line but the first, which is the topic.

#![no_main]

use amesh_protocol::{
    access::{Rule, RuleCache, Rules, Selector},
    pattern::Pattern,
};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut lines = data.split(|&byte| byte == b'\n');
    let topic = lines.next().unwrap_or_default();
    let _ = String::from_utf8_lossy(topic).parse::<Selector>();
    let patterns = lines.filter_map(|line| Pattern::new(line.to_vec()).ok());
    let rules =
        Rules::new(patterns.map(|it| Rule { topics: vec![it], ..Rule::default() }).collect());
    assert_eq!(RuleCache::default().find(&rules, topic), rules.find(topic));
    for (index, rule) in rules.as_slice().iter().enumerate() {
        assert!(rules.shadow(index, &rule.topics[0]).is_none_or(|earlier| earlier < index));
    }
});
