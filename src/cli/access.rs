//! `amesh access`

use amesh_protocol::access::{Action, Selector, plain_name};
use clap::{Subcommand, ValueEnum};

use super::{Failure, node_option::NodeOption, print, printable};
use crate::Config;

/// Ask what a node's access rules allow
#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    Explain(ExplainArgs),
}

/// Say yes or no, and which rule decides. It reads the config, and needs no running node
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  amesh access explain -n bank node:shop subscribe payments.eur
  amesh access explain -n bank client:billing publish payments.eur")]
struct ExplainArgs {
    #[command(flatten)]
    node: NodeOption,
    /// client:NAME or node:NAME; an ID in place of the name; or client:* for one with no certificate
    who: Selector,
    /// What it wants to do
    #[arg(value_enum, ignore_case = true)]
    action: Verb,
    /// The topic; a private one goes by its plain name
    topic: String,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Verb {
    Publish,
    Subscribe,
}

pub fn run(Args { command: Command::Explain(args) }: Args) -> Result<(), Failure> {
    let config = Config::load_with_env(args.node.path()).map_err(Failure::usage)?;
    let action = match args.action {
        Verb::Publish => Action::Publish,
        Verb::Subscribe => Action::Subscribe,
    };
    let lines = explain(&config, &args.who, action, args.topic.as_bytes());
    print(lines.iter().map(|line| printable(line) + "\n").collect::<String>())
}

fn explain(config: &Config, who: &Selector, action: Action, topic: &[u8]) -> Vec<String> {
    let (rules, name) = (&config.settings.access, String::from_utf8_lossy(plain_name(topic)));
    let Some(index) = rules.find(topic) else {
        return vec![format!("yes: no rule matches {name:?}, so it is open")];
    };
    let (rule, principal) = (&rules.as_slice()[index], who.to_principal());
    let (place, verb) = (config.rule_place(index), action.label());
    if let Some(entry) = rule.grant(&principal, action) {
        return vec![format!("yes: {place} decides {name:?}, and lets {entry} {verb}")];
    }
    let listed = rule.selectors(action);
    let allowed = match Vec::from_iter(listed.iter().map(Selector::to_string)).join(", ") {
        nobody if nobody.is_empty() => "nobody".to_owned(),
        some => format!("only {some}"),
    };
    let mut lines = vec![format!("no: {place} decides {name:?}, and lets {allowed} {verb}")];
    let kind = principal.kind;
    if who.is_name_of(kind) && listed.iter().any(|entry| entry.is_id_of(kind)) {
        lines.push("That is unless its key has one of those IDs.".to_owned());
    } else if who.is_id_of(kind) && listed.iter().any(|entry| entry.is_name_of(kind)) {
        lines.push("That is unless its certificate has one of those names.".to_owned());
    }
    lines
}
