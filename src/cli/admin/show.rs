//! The API's replies as text.

use indicatif::{HumanBytes, HumanCount};

use crate::cluster::control::{Forecast, NodeStatus, Outcome, PlanState, PlanStatus, Status};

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
            node.role.name().to_owned() + if node.automatic { " (automatic)" } else { "" },
            node.partitions.to_string(),
            measured(HumanCount(node.items).to_string()),
            used(node.bytes, node.memory_limit_bytes, ""),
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
    for node in &status.nodes {
        if let Some(problem) = &node.problem {
            let state = if node.reachable { "not serving" } else { "unreachable" };
            text += &format!("{} is {state}: {}\n", plain(&node.name), plain(problem));
        }
    }
    status.plan.iter().fold(text, |text, it| text + "\n" + &plan(it))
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
        text += &format!("{verb} {}, which is unreachable; its items are lost.\n", plain(name));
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
    if outcome.evicted_bytes > 0 {
        text += &format!(
            "About {} in {} items {}.\n",
            HumanBytes(outcome.evicted_bytes),
            HumanCount(outcome.evicted_items),
            tense("will be evicted", "would be evicted, so this needs --force"),
        );
    }
    text
}
