//! The shell examples of both READMEs, and the manual's commands for completions.

use crate::support::{process::Ports, transcript};

const ENGLISH: &str = include_str!("../../README.md");
const CHINESE: &str = include_str!("../../README.zh-CN.md");
const INSTALLING: &str = include_str!("../../docs/installing.md");

/// The binary is built, and these are the tests. Any other use of Cargo fails.
const CARGO: &str = r#"cargo() { case "$*" in "run --release -- "*) amesh "${@:4}";; "install --locked --path ."|"test --workspace") ;; *) false;; esac; }"#;
/// A second may not be enough on a busy machine.
const SLEEP: &str = "sleep() { for n in 0 1; do until amesh status mesh/node$n; do command sleep 0.05; done; done &>/dev/null; }";

/// Each block of shell commands, without their comments.
fn examples(page: &str) -> Vec<Vec<&str>> {
    let blocks = page.split("```sh\n").skip(1).map(|it| it.split("```").next().unwrap());
    let command = |line| str::split(line, " # ").next().unwrap().trim();
    blocks.map(|block| block.lines().map(command).collect()).collect()
}

/// Runs `commands` in one shell. Each must succeed, and print what `output` gives for it.
fn run(commands: &[&str], output: impl Fn(&str) -> &str) {
    let steps = commands.iter().map(|it| format!("you$ {it}\n{}", output(it)));
    let page = format!("```console\n{}```", steps.collect::<String>());
    let dir = tempfile::tempdir().unwrap();
    assert_eq!(transcript::run(&page, dir.path(), |_| Vec::new()), commands.len());
}

#[test]
fn its_shell_examples_work() {
    let ports = Ports::claim();
    let page = ENGLISH.replace("amesh init ", &format!("amesh init --base-port {} ", ports.base));
    let commands = [vec![CARGO, SLEEP], examples(&page).concat()].concat();
    let expected = [("-- demo", "All checks passed\n"), ("amesh request", "7.81\n")];
    assert!(expected.iter().all(|(part, _)| commands.iter().any(|it| it.contains(part))));
    run(&commands, |command| {
        expected.iter().find(|(part, _)| command.contains(part)).map_or("", |it| it.1)
    });
}

#[test]
fn the_chinese_one_has_the_same_commands_links_and_figures() {
    assert_eq!(examples(CHINESE), examples(ENGLISH));
    let links = |page: &'static str| {
        let targets = page.split("](").skip(1).map(|it| it.split([')', '#']).next().unwrap());
        std::collections::BTreeSet::from_iter(targets.filter(|it| !it.starts_with("README")))
    };
    assert_eq!(links(CHINESE), links(ENGLISH));
    let figures = |page: &'static str| {
        let rows = page.lines().filter(|line| line.starts_with('|') && line.contains('×'));
        let words = rows.flat_map(|row| row.split(|it: char| !it.is_ascii_digit() && it != '.'));
        Vec::from_iter(words.filter(|it| !it.is_empty()))
    };
    assert!(!figures(ENGLISH).is_empty());
    assert_eq!(figures(CHINESE), figures(ENGLISH));
}

#[test]
fn completions_install_in_a_fresh_home() {
    let is_wanted = |block: &Vec<&str>| block.concat().contains("amesh completions");
    let block = examples(INSTALLING).into_iter().find(is_wanted).unwrap();
    let check = "source ~/.local/share/bash-completion/completions/amesh && complete -p amesh";
    run(&[vec!["export HOME=$PWD"], block, vec![check]].concat(), |_| "");
}
