//! `amesh store`

use std::{path::PathBuf, time::SystemTime};

use amesh_actors::{StoreError, StoreFolder, status::DurableSubscriptionStatus};
use clap::{Subcommand, ValueHint};

use super::{
    Failure, node_option::NodeOption, print, printable, status::subscription_table,
    terminal::printable_json,
};
use crate::{Config, client::Start};

/// Look after a node's store of durable topics
///
/// These commands work on the store's files, whether the node runs or not. Run them as the node's user.
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  amesh store list -n mesh/node0
  amesh store rewind -n mesh/node0 billing orders.new --to 2031-05-17T08:00:00Z
  amesh store forget -n mesh/node0 billing orders.new --peer shop
  amesh store check -n mesh/node0
  amesh store backup -n mesh/node0 backups/monday")]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// List the durable subscriptions that read this store, longest backlog first
    List {
        #[command(flatten)]
        node: NodeOption,
        /// Print JSON in place of a table
        #[arg(long)]
        json: bool,
    },
    /// Move a subscription back to read messages again, or on to skip them
    Rewind {
        #[command(flatten)]
        which: Which,
        /// oldest, now, or a time like 2031-05-17T08:00:00Z
        #[arg(long, value_name = "START", default_value = "oldest")]
        to: Start,
    },
    /// End a subscription, so that no messages are kept for it
    Forget(Which),
    /// Read the whole store, and end with 1 if any of it is damaged
    Check {
        #[command(flatten)]
        node: NodeOption,
        /// First delete the subscriptions that are damaged. While there is one, no read message is
        /// removed to make room. Let their subscribers connect before this, so that they miss nothing
        #[arg(long)]
        forget_damaged: bool,
    },
    /// Copy the store, as it is at one moment, into a folder, and check the copy
    Backup {
        #[command(flatten)]
        node: NodeOption,
        /// Where the copy goes. It is made if it is not there
        #[arg(value_hint = ValueHint::DirPath)]
        folder: PathBuf,
    },
}

/// Picks one subscription.
#[derive(Debug, clap::Args)]
struct Which {
    #[command(flatten)]
    node: NodeOption,
    /// The subscription's name
    name: String,
    /// Its topic, if several have that name
    topic: Option<String>,
    /// The name of the subscriber's node, or the start of its ID, if several have that name
    #[arg(long, value_name = "NODE")]
    peer: Option<String>,
    /// The name of its client, if several have that name
    #[arg(long, value_name = "NAME")]
    client: Option<String>,
}

pub fn run(args: Args) -> Result<(), Failure> {
    match args.command {
        Command::List { node, json } => {
            let mut rows = Vec::from_iter(open(node)?.subscriptions()?.into_iter().map(|it| it.1));
            rows.sort_by_key(|row| std::cmp::Reverse(row.backlog));
            print(match json {
                true => printable_json(to_json(&rows)) + "\n",
                false if rows.is_empty() => "No subscriptions.\n".to_owned(),
                false => subscription_table(&rows, false),
            })
        }
        Command::Rewind { which, to } => {
            let (store, id, title) = which.find()?;
            let backlog = store.rewind(id, to.micros(SystemTime::now()))?;
            print(format!("{title} now has {backlog} message(s) to read\n"))
        }
        Command::Forget(which) => {
            let (store, id, title) = which.find()?;
            store.forget(id)?;
            print(format!("{title} is forgotten\n"))
        }
        Command::Check { node, forget_damaged } => {
            let store = open(node)?;
            if forget_damaged {
                print(format!(
                    "{} damaged subscription(s) are forgotten\n",
                    store.forget_damaged()?
                ))?;
            }
            check(store)
        }
        Command::Backup { node, folder } => {
            let file = open(node)?.back_up(&folder)?;
            print(format!("wrote {}\n", printable(&file.display().to_string())))?;
            StoreFolder::open(&folder)?.map_or(Ok(()), check)
        }
    }
}

fn check(store: StoreFolder) -> Result<(), Failure> {
    let report = store.check()?;
    let (messages, topics, subscriptions) = (report.messages, report.topics, report.subscriptions);
    print(format!(
        "{messages} message(s) on {topics} topic(s), and {subscriptions} subscription(s), can be read\n"
    ))?;
    let damage = Vec::from_iter(report.damage.iter().map(StoreError::to_string));
    if damage.is_empty() { print("ok\n") } else { Err(Failure::other(damage.join("\n"))) }
}

impl From<StoreError> for Failure {
    fn from(error: StoreError) -> Self {
        Self::other(error)
    }
}

fn open(node: NodeOption) -> Result<StoreFolder, Failure> {
    let config = Config::load_with_env(node.path()).map_err(Failure::usage)?;
    let folder =
        config.settings.store.ok_or_else(|| Failure::usage("this node has no [store] path"))?;
    StoreFolder::open(&folder)?.ok_or_else(|| {
        let folder = folder.display();
        Failure::usage(format!(
            "{folder} has no messages; a subscription is kept by the nodes that have its topic under [topics] durable"
        ))
    })
}

/// The files do not say who is connected.
fn to_json(rows: &[DurableSubscriptionStatus]) -> String {
    let mut json = serde_json::json!(rows);
    for row in json.as_array_mut().into_iter().flatten().filter_map(|it| it.as_object_mut()) {
        row.remove("connections");
    }
    json.to_string()
}

impl Which {
    /// The store, the subscription's number in it, and what to call the subscription.
    fn find(self) -> Result<(StoreFolder, u64, String), Failure> {
        let Self { node, name, topic, peer, client } = self;
        let store = open(node)?;
        let mut found = store.subscriptions()?;
        found.retain(|(_, it)| {
            let is_peer = |peer: &String| {
                *peer == it.node || it.node_id.to_string().starts_with(&peer.to_lowercase())
            };
            it.name == name
                && topic.as_ref().is_none_or(|topic| *topic == it.topic)
                && client.as_ref().is_none_or(|client| *client == it.client)
                && peer.as_ref().is_none_or(is_peer)
        });
        match &found[..] {
            [] => Err(Failure::usage(format!(
                "there is no such subscription {name:?}; see `amesh store list`"
            ))),
            [(id, it)] => {
                let title = format!(
                    "{name:?} of client {} on node {}, on {},",
                    it.client, it.node, it.topic
                );
                Ok((store, *id, printable(&title)))
            }
            _ => {
                let table =
                    subscription_table(&Vec::from_iter(found.into_iter().map(|it| it.1)), false);
                Err(Failure::usage(format!(
                    "several subscriptions match; add a topic, --peer or --client:\n{table}"
                )))
            }
        }
    }
}
