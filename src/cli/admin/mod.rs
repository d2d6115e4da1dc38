//! `tidecache admin`: its flags, and what each subcommand asks and prints.

mod cache;
mod client;
mod show;
mod wait;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{ArgMatches, Args, Command, FromArgMatches, Subcommand};
use serde::Serialize;
use serde_json::{Value, json};

use self::client::Api;
use super::Failure;
use crate::base::pem::Tls;
use crate::cluster::balance::Scheme;
use crate::cluster::control::{Outcome, PlanState, PlanStatus, ReplicasOutcome};
use crate::config::variables::ADMIN_URL_VARIABLE;
use crate::config::{ConfigError, MAX_REPLICAS, secret};
use crate::server::admin::api::{Cancelled, ChangeBody, ReplicasBody};

pub(super) const NAME: &str = "admin";

const TOKEN_VARIABLE: &str = "TIDECACHE_HTTP_TOKEN";
const TOKEN_FILE_VARIABLE: &str = "TIDECACHE_HTTP_TOKEN_FILE";

/// Scale a cluster, find hot keys, list and delete keys, or switch the policy
#[derive(Args)]
struct Flags {
    /// Any member's HTTP listener, like http://127.0.0.1:9150
    #[arg(long, global = true, env = ADMIN_URL_VARIABLE, hide_env_values = true)]
    url: Option<String>,
    /// Its token [env: TIDECACHE_HTTP_TOKEN]
    #[arg(long, global = true)]
    token: Option<String>,
    /// A file that holds its token [env: TIDECACHE_HTTP_TOKEN_FILE]
    #[arg(long, global = true, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// For https: trust the authorities in this PEM file instead of the system's
    #[arg(long, global = true, value_name = "FILE")]
    ca: Option<PathBuf>,
    /// For https: show the client certificate in this PEM file
    #[arg(long, global = true, value_name = "FILE")]
    cert: Option<PathBuf>,
    /// That certificate's private key [default: in the same file]
    #[arg(long, global = true, value_name = "FILE")]
    key: Option<PathBuf>,
    /// Print one JSON value instead of text
    #[arg(long, global = true)]
    json: bool,
    /// Show what add, remove, rebalance, replicas or delete-prefix would do, and do nothing
    #[arg(long, global = true)]
    dry_run: bool,
    /// Return once the moves have started
    #[arg(long, global = true)]
    no_wait: bool,
    /// Give up the least valuable items if not all of them fit
    #[arg(long, global = true)]
    evict: bool,
    /// As --evict; with remove, also expel unreachable nodes, which must be stopped
    #[arg(long, global = true)]
    force: bool,
    /// How to rebalance [default: hotspot]
    #[arg(long, global = true)]
    scheme: Option<Scheme>,
    #[command(subcommand)]
    task: Task,
}

#[derive(Subcommand)]
enum Task {
    /// Show the nodes and the latest plan
    Status,
    /// Give standbys their share of the partitions
    Add(Nodes),
    /// Move every partition off nodes, so that they can be stopped
    Remove(Nodes),
    /// Level memory and traffic across the active nodes
    Rebalance,
    /// Set the number of further copies of each partition
    Replicas {
        #[arg(value_name = "N", value_parser = clap::value_parser!(u8).range(..=i64::from(MAX_REPLICAS)))]
        replicas: u8,
    },
    /// Stop the running plan; moves that have been made stay
    Cancel,
    #[command(flatten)]
    Cache(cache::Task),
}

#[derive(Args)]
struct Nodes {
    /// A cluster address or a name
    #[arg(required = true, value_name = "NODE")]
    nodes: Vec<String>,
}

pub(super) fn command() -> Command {
    Flags::augment_args(Command::new(NAME)).subcommand_required(true).arg_required_else_help(true)
}

pub(super) fn run(matches: &ArgMatches) -> Result<ExitCode, Failure> {
    let flags = Flags::from_arg_matches(matches).map_err(Failure::cannot("read the flags"))?;
    let mut output = Output { json: flags.json.then(|| json!({})) };
    let result = flags.connect().and_then(|api| {
        let done = super::runtime()?.block_on(flags.carry_out(&api, &mut output));
        done.map_err(|why| Failure::Admin(show::plain(&why)))
    });
    if let Some(mut value) = output.json {
        if let Err(failure) = &result {
            value["error"] = failure.to_string().into();
        }
        let _ = writeln!(io::stdout(), "{value:#}");
    }
    result.map(|()| ExitCode::SUCCESS)
}

/// Text is printed as it comes. JSON is gathered into one object for the end.
struct Output {
    json: Option<Value>,
}

impl Output {
    fn put(&mut self, fields: &impl Serialize, text: &str) {
        match (&mut self.json, json!(fields)) {
            (Some(Value::Object(all)), Value::Object(fields)) => all.extend(fields),
            _ => drop(io::stdout().write_all(text.as_bytes())),
        }
    }
}

impl Flags {
    fn connect(&self) -> Result<Api, Failure> {
        let usage = |flag, why: &str| Failure::from(ConfigError::at(flag, why));
        if self.scheme.is_some() && !matches!(self.task, Task::Rebalance) {
            return Err(usage("--scheme", "it is only for rebalance"));
        }
        let always_acts =
            matches!(self.task, Task::Cancel | Task::Cache(cache::Task::Policy { .. }));
        if self.dry_run && always_acts {
            let why = "it is only for add, remove, rebalance, replicas and delete-prefix";
            return Err(usage("--dry-run", why));
        }
        let missing = format!("give a member's HTTP address here or in {ADMIN_URL_VARIABLE}");
        let url = self.url.as_deref().filter(|url| !url.is_empty());
        let origin = url.ok_or(missing).and_then(str::parse).map_err(|why| usage("--url", &why))?;
        let token = self.token()?;
        let pem = |flag, path: Option<&PathBuf>| {
            path.map(|path| secret::read_pem(flag, path)).transpose()
        };
        let (ca, cert) = (pem("ca", self.ca.as_ref())?, pem("cert", self.cert.as_ref())?);
        let key = pem("key", self.key.as_ref().or(self.cert.as_ref()))?;
        let identity = cert.as_deref().zip(key.as_deref());
        let tls = Tls { ca: ca.as_deref(), identity, reloadable: None };
        Api::new(origin, token, tls).map_err(Failure::System)
    }

    fn token(&self) -> Result<Option<String>, ConfigError> {
        let variable = |name| std::env::var(name).ok().filter(|value| !value.is_empty());
        let (token, file) = match (&self.token, &self.token_file) {
            (Some(_), Some(_)) => {
                return Err(ConfigError::at("--token-file", "give it or --token, not both"));
            }
            (None, None) => {
                (variable(TOKEN_VARIABLE), variable(TOKEN_FILE_VARIABLE).map(PathBuf::from))
            }
            (token, file) => (token.clone(), file.clone()),
        };
        let (None, Some(file)) = (&token, file) else { return Ok(token) };
        Ok(Some(secret::read_line("http_token_file", &file)?.expose().to_owned()))
    }

    async fn carry_out(&self, api: &Api, output: &mut Output) -> Result<(), String> {
        let (path, nodes) = match &self.task {
            Task::Status => {
                let status = api.status().await?;
                output.put(&status, &show::status(&status));
                return Ok(());
            }
            Task::Cancel => {
                let reply: Cancelled = api.post("cancel", &json!({})).await?;
                let text = if reply.plan.is_some() { "" } else { "No plan is running.\n" };
                output.put(&reply, text);
                return self.follow(api, reply.plan, output).await.map(drop);
            }
            Task::Cache(task) => return task.carry_out(api, self.dry_run, output).await,
            &Task::Replicas { replicas } => {
                let body = ReplicasBody {
                    replicas,
                    dry_run: self.dry_run,
                    evict: self.evict || self.force,
                };
                let outcome: ReplicasOutcome = api.post("replicas", &body).await?;
                output.put(&outcome, &show::replicas(&outcome));
                if !self.dry_run && !self.no_wait && replicas > 0 {
                    wait::until_replicated(api).await?;
                    output.put(&json!({}), "Every partition has its replicas.\n");
                }
                return Ok(());
            }
            Task::Add(it) => ("add", it.nodes.clone()),
            Task::Remove(it) => ("remove", it.nodes.clone()),
            Task::Rebalance => ("rebalance", Vec::new()),
        };
        let Self { scheme, dry_run, force, evict, .. } = *self;
        let outcome: Outcome =
            api.post(path, &ChangeBody { nodes, scheme, dry_run, force, evict }).await?;
        output.put(&outcome, &show::outcome(&outcome));
        match self.follow(api, outcome.plan, output).await? {
            Some(PlanStatus { state: PlanState::Cancelled, .. }) => {
                Err("the plan was cancelled".to_owned())
            }
            Some(PlanStatus { state: PlanState::Failed, failure, .. }) => {
                Err(format!("the plan failed: {}", failure.unwrap_or_default()))
            }
            _ => Ok(()),
        }
    }

    /// Waits for a plan's end, unless told not to, and reports how it stands.
    async fn follow(
        &self,
        api: &Api,
        plan: Option<PlanStatus>,
        output: &mut Output,
    ) -> Result<Option<PlanStatus>, String> {
        let Some(mut plan) = plan else { return Ok(None) };
        if !self.no_wait {
            plan = wait::until_ended(api, plan).await?;
        }
        output.put(&json!({ "plan": plan }), &show::plan(&plan));
        Ok(Some(plan))
    }
}
