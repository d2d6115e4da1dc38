//! The admin commands about keys and the policy, which work on a lone server too.

use clap::Subcommand;
use serde_json::json;

use super::Output;
use super::client::Api;
use super::show::plain;
use crate::server::admin::cache_api::{
    FromNode, Gathered, KeysBody, KeysPage, NodeError, PolicyBody,
};
use crate::server::admin::inspect::HotKey;

#[derive(Subcommand)]
pub(super) enum Task {
    /// Show the keys that are asked for most
    HotKeys {
        /// How many to show, up to 200
        #[arg(long, default_value_t = 20)]
        limit: usize,
    },
    /// List keys, one a line, with %XX for %, space and bytes that are not printable ASCII
    Keys {
        /// Only those that start with this, written the same way
        #[arg(long, default_value = "")]
        prefix: String,
    },
    /// Delete every key that starts with a prefix
    DeletePrefix {
        /// Written as `keys` shows it
        prefix: String,
    },
    /// Switch every node's eviction policy, keeping the items, until it restarts
    Policy {
        #[arg(help = format!("One of {}", Vec::from_iter(crate::policy::names()).join(", ")))]
        name: String,
    },
}

impl Task {
    pub(super) async fn carry_out(
        &self,
        api: &Api,
        dry_run: bool,
        output: &mut Output,
    ) -> Result<(), String> {
        match self {
            Self::HotKeys { limit } => {
                let hot: Gathered<HotKey> = api.get(&format!("hot-keys?limit={limit}")).await?;
                let width = hot.results.iter().map(|it| it.node.len()).fold(4, usize::max);
                let mut text = format!("{:>10}  {:width$}  KEY\n", "REQUESTS/S", "NODE");
                for FromNode { node, answer } in &hot.results {
                    let (rate, key) = (answer.requests_per_second, plain(&answer.key));
                    text += &format!("{rate:>10.1}  {:width$}  {key}\n", plain(node));
                }
                output.put(&hot, &text);
                all_answered(&hot.failures)
            }
            Self::Keys { prefix } => {
                let mut all = Vec::new();
                let lines =
                    |keys: &[String]| String::from_iter(keys.iter().map(|it| plain(it) + "\n"));
                let show = |page: KeysPage| match output.json {
                    Some(_) => all.extend(page.keys),
                    None => output.put(&(), &lines(&page.keys)),
                };
                each_page(api, "keys", prefix, show).await?;
                output.put(&json!({ "keys": all }), "");
                Ok(())
            }
            Self::DeletePrefix { prefix } if prefix.is_empty() => {
                Err("the prefix is empty; to delete everything, use flush_all".to_owned())
            }
            Self::DeletePrefix { prefix } => {
                let (path, verb) = match dry_run {
                    true => ("keys?deleting", "Would delete"),
                    false => ("delete-prefix", "Deleted"),
                };
                let mut count = 0;
                let add = |page: KeysPage| count += page.keys.len() + page.deleted;
                let result = each_page(api, path, prefix, add).await;
                let text = format!("{verb} {count} keys.\n");
                output.put(&json!({ "deleted": count, "dry_run": dry_run }), &text);
                result
            }
            Self::Policy { name } => {
                let body = PolicyBody { policy: name.clone() };
                let switched: Gathered<()> = api.post("policy", &body).await?;
                let (name, nodes) = (plain(name), switched.results.len());
                output.put(&switched, &format!("Switched to {name}: {nodes} nodes.\n"));
                all_answered(&switched.failures)
            }
        }
    }
}

fn all_answered(failures: &[FromNode<NodeError>]) -> Result<(), String> {
    let each: Vec<_> =
        failures.iter().map(|it| format!("{}: {}", it.node, it.answer.error)).collect();
    if each.is_empty() { Ok(()) } else { Err(each.join("; ")) }
}

async fn each_page(
    api: &Api,
    path: &str,
    prefix: &str,
    mut take: impl FnMut(KeysPage),
) -> Result<(), String> {
    let mut body = KeysBody { prefix: prefix.to_owned(), cursor: None };
    loop {
        let mut page: KeysPage = api.post(path, &body).await?;
        body.cursor = page.next.take();
        take(page);
        if body.cursor.is_none() {
            return Ok(());
        }
    }
}
