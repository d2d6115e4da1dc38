//! The API's replies as text.

use indicatif::{HumanBytes, HumanCount};

use crate::cluster::control::{
    Forecast, NodeStatus, Outcome, PlanState, PlanStatus, ReplicasOutcome, Status,
};

/// Text from a server, with nothing left in it that a terminal would act on.
pub(super) fn plain(text: &str) -> String {
    let shown = |it: char| match it.is_control() {
        true => it.escape_default().to_string(),
        false => it.to_string(),
    };
    text.chars().map(shown).collect()
}

/// The first `labels` columns are set to the left, and the rest to the right.
fn table<const N: usize>(
    headings: [&str; N],
    labels: usize,
    rows: impl Iterator<Item = [String; N]>,
) -> String {
    let rows = rows.map(|row| row.map(|cell| plain(&cell)));
    let rows: Vec<_> = std::iter::once(headings.map(str::to_owned)).chain(rows).collect();
    let widths: [_; N] =
        std::array::from_fn(|at| rows.iter().map(|row| row[at].chars().count()).max().unwrap_or(0));
    let cell = |(at, (text, width)): (usize, (&String, usize))| match at < labels {
        true => format!("{text:<width$}"),
        false => format!("{text:>width$}"),
    };
    let line = |row: &[String; N]| {
        row.iter().zip(widths).enumerate().map(cell).collect::<Vec<_>>().join("  ") + "\n"
    };
    rows.iter().map(line).collect()
}

pub(super) fn status(status: &Status) -> String {
    let row = |node: &NodeStatus| {
        let measured = |text: String| if node.reachable { text } else { "-".to_owned() };
        let used = |amount: u64, limit: u64, unit: &str| {
            let percent = 100.0 * amount as f64 / limit.max(1) as f64;
            measured(format!("{}{unit} {percent:3.0}%", HumanBytes(amount)))
        };
        [
            node.name.clone(),
            node.address.clone(),
            node.role.name().to_owned()
                + if node.automatic { " (automatic)" } else { "" }
                + &node.zone.as_ref().map_or(String::new(), |zone| format!(" in {zone}")),
            match status.replicas {
                0 => node.partitions.to_string(),
                _ => format!("{} + {}", node.partitions, node.replica_partitions),
            },
            measured(HumanCount(node.items).to_string()),
            used(node.bytes + node.replica_bytes, node.memory_limit_bytes, ""),
            used(node.bytes_per_second, node.network_limit_bytes_per_second, "/s"),
        ]
    };
    let headings = ["NAME", "ADDRESS", "ROLE", "PARTITIONS", "ITEMS", "MEMORY", "TRAFFIC"];
    let mut text = format!(
        "Epoch {}, {} partitions, coordinator {}\n\n{}",
        status.epoch,
        status.partitions,
        plain(status.coordinator.as_deref().unwrap_or("not known")),
        table(headings, 3, status.nodes.iter().map(row)),
    );
    text += &safety(status);
    for node in &status.nodes {
        if let Some(problem) = &node.problem {
            let state = if node.reachable { "not serving" } else { "unreachable" };
            text += &format!("{} is {state}: {}\n", plain(&node.name), plain(problem));
        }
    }
    status.plan.iter().fold(text, |text, it| text + "\n" + &plan(it))
}

/// What the loss of a node would cost.
fn safety(status: &Status) -> String {
    let mut text = match (status.replicas, status.partitions_short_of_replicas) {
        (0, _) => "\nThere are no replicas.".to_owned(),
        (replicas, 0) => format!("\nReplicas: {replicas}. Every partition has them."),
        (replicas, short) => {
            format!("\nReplicas: {replicas}. {short} partitions are short of them.")
        }
    };
    text += match status.fails_over {
        true => " A dead node is replaced automatically.\n",
        false => " A dead node is not replaced automatically.\n",
    };
    text.extend(
        status
            .problem
            .iter()
            .map(|why| format!("The cluster map cannot be changed: {}\n", plain(why))),
    );
    if !status.absent_nodes.is_empty() {
        text += &format!(
            "Gone, and active again once started: {}\n",
            plain(&status.absent_nodes.join(", "))
        );
    }
    text
}

fn eviction(bytes: u64, items: u64, dry_run: bool) -> String {
    let fate = if dry_run { "would be evicted, so this needs --evict" } else { "will be evicted" };
    if bytes == 0 {
        String::new()
    } else {
        format!("About {} in {} items {fate}.\n", HumanBytes(bytes), HumanCount(items))
    }
}

pub(super) fn replicas(outcome: &ReplicasOutcome) -> String {
    let &ReplicasOutcome { dry_run, replicas_before, replicas, evicted_bytes, evicted_items } =
        outcome;
    let text = match (replicas == replicas_before, dry_run) {
        (true, _) => format!("The number of replicas is {replicas} already.\n"),
        (false, true) => {
            format!("Would change the number of replicas from {replicas_before} to {replicas}.\n")
        }
        (false, false) => {
            format!("Changed the number of replicas from {replicas_before} to {replicas}.\n")
        }
    };
    text + &eviction(evicted_bytes, evicted_items, dry_run)
}

pub(super) fn plan(plan: &PlanStatus) -> String {
    let state = match plan.state {
        PlanState::Running => "is running",
        PlanState::Done => "is done",
        PlanState::Cancelled => "was cancelled",
        PlanState::Failed => "failed",
    };
    let mut text = format!(
        "Plan {} ({}) {state}: moved {} of {} partitions, {} of {}",
        plan.id,
        plan.purpose,
        plan.moves_made,
        plan.total_moves,
        HumanBytes(plan.bytes_moved),
        HumanBytes(plan.total_bytes),
    );
    text.extend(plan.failure.iter().map(|why| format!("; {why}")));
    if !plan.waiting_for.is_empty() {
        text += &format!("; waiting for {}", plan.waiting_for.join(", "));
    }
    plain(&text) + ".\n"
}

pub(super) fn outcome(outcome: &Outcome) -> String {
    let tense = |real, dry| if outcome.dry_run { dry } else { real };
    let mut text = String::new();
    for name in &outcome.expelled {
        let verb = tense("Expelled", "Would expel");
        text += &format!(
            "{verb} {}, which is unreachable; items that have no replica are lost.\n",
            plain(name)
        );
    }
    for name in &outcome.forgotten {
        text += &format!(
            "{} is gone already, and {} come back as a new node.\n",
            plain(name),
            tense("will", "would")
        );
    }
    if outcome.total_moves == 0 {
        return text + "Nothing needs to move.\n";
    }
    let row = |node: &Forecast| {
        [
            node.name.clone(),
            format!("{} -> {}", node.partitions_before, node.partitions),
            HumanBytes(node.bytes).to_string(),
            format!("{}/s", HumanBytes(node.bytes_per_second)),
        ]
    };
    let headings = ["NAME", "PARTITIONS", "MEMORY AFTER", "TRAFFIC AFTER"];
    text += &table(headings, 1, outcome.nodes.iter().map(row));
    let (verb, bytes) = (tense("Moving", "Would move"), HumanBytes(outcome.total_bytes));
    text += &format!("\n{verb} {} partitions, {bytes}.\n", outcome.total_moves);
    text + &eviction(outcome.evicted_bytes, outcome.evicted_items, outcome.dry_run)
}
