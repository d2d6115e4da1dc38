// The nodes, the heat map of partitions, and the running plan.

import { call } from "./api.js";
import { preview } from "./change.js";
import { byId, bytes, cell, count, element, numberCell, row, setBadge, setRows, several, traffic, whole } from "./page.js";

/** Okabe and Ito's colours, and Tol's wine and olive. */
const PALETTE = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9", "#882255", "#999933"];

let shown = null;
/** The partition under the pointer. */
let pointed = null;

const colourOf = (id) => PALETTE[shown.nodes.findIndex((node) => node.id === id) % PALETTE.length];
const nameOf = (id) => shown.nodes.find((node) => node.id === id)?.name;

/** `figures` and `rates` are by the node's name. */
export function showCluster(status, figures, rates) {
  shown = status;
  const busy = status.plan?.state === "running";
  byId("nodes-card").hidden = byId("heat-card").hidden = false;
  byId("rebalance").disabled = busy;
  byId("nodes-hint").textContent = status.nodes.length > 1 ? safety(status) : "Start another node with --join, and add it here.";
  setRows(byId("nodes"), status.nodes.map((node) => nodeRow(node, figures.get(node.name), rates.get(node.name), busy)));
  showPlan(status.plan);
  drawHeat();
}

/** What the loss of a node would cost. */
function safety({ replicas, partitions_short_of_replicas: short, fails_over: failsOver, absent_nodes: absent }) {
  return [
    replicas ? several(replicas, "replica") : "No replicas",
    short && `${several(short, "partition")} short of copies`,
    failsOver ? "automatic failover" : "no automatic failover",
    absent.length && `gone: ${absent.join(", ")}`,
  ].filter(Boolean).join(" · ");
}

function nodeRow(node, stats, rate, busy) {
  const swatch = element("span", { className: "swatch" });
  swatch.style.background = colourOf(node.id);
  const role = node.reachable ? node.role : "unreachable";
  const badge = setBadge(element("span", { title: node.problem ?? "" }), role, role);
  const [used, limit] = [stats?.used_bytes ?? node.bytes, node.memory_limit_bytes];
  const verb = node.role === "active" || !node.reachable ? "Remove" : "Add";
  const button = element("button", {
    className: verb === "Add" ? "primary" : "",
    disabled: busy && node.reachable,
    ariaLabel: `${verb} ${node.name}`,
    value: node.address,
    onclick: () => preview(`${verb} ${node.name}`, verb.toLowerCase(), { nodes: [node.address] }),
  }, verb);
  return row(
    cell(swatch, element("b", {}, node.name), element("small", {}, node.name === node.address ? "" : node.address)),
    cell(badge, element("small", {}, node.name === shown.coordinator ? "coordinator" : "")),
    numberCell(whole(node.partitions) + (shown.replicas ? ` + ${whole(node.replica_partitions)}` : "")),
    numberCell(whole(stats?.curr_items ?? node.items)),
    cell(element("progress", { max: limit, value: used }), element("small", {}, `${bytes(used)} of ${bytes(limit)}`)),
    numberCell(count(rate)),
    numberCell(traffic(node.bytes_per_second)),
    numberCell(button));
}

function showPlan(plan) {
  byId("plan").hidden = !plan;
  if (!plan) return;
  const running = plan.state === "running";
  byId("plan-purpose").textContent = `${running ? "Migration" : "Last migration"}: ${plan.purpose}`;
  setBadge(byId("plan-state"), plan.state, plan.state);
  byId("plan-detail").textContent = [
    `${whole(plan.moves_made)} of ${several(plan.total_moves, "partition")}`,
    `${bytes(plan.bytes_moved)} of ${bytes(plan.total_bytes)}`,
    plan.waiting_for.length && `waiting for ${plan.waiting_for.join(", ")}`,
    plan.failure,
  ].filter(Boolean).join(" · ");
  Object.assign(byId("plan-progress"), { max: plan.total_moves || 1, value: plan.moves_made, hidden: !running });
  byId("cancel-plan").hidden = !running;
}

/** Two or four times as wide as it is high, since the partitions are a power of two. */
const columnsOf = (partitions) => Math.min(partitions, 2 ** Math.floor(Math.log2(partitions) / 2 + 1));

function drawHeat() {
  if (!shown) return;
  const [canvas, partitions, measure] = [byId("heat"), shown.partition_details, byId("heat-measure").value];
  const columns = columnsOf(partitions.length);
  const width = (canvas.clientWidth * devicePixelRatio) / columns;
  const height = (300 * devicePixelRatio * columns) / partitions.length;
  Object.assign(canvas, { width: width * columns, height: (height * partitions.length) / columns });
  const pen = canvas.getContext("2d");
  const gap = width > 6 ? devicePixelRatio : 0;
  const most = partitions.reduce((most, it) => Math.max(most, it[measure]), 1);
  partitions.forEach((partition, number) => {
    const [left, top] = [(number % columns) * width, Math.floor(number / columns) * height].map(Math.round);
    const [across, down] = [Math.floor(width - gap), Math.floor(height - gap)];
    // The root keeps ordinary partitions apart beside one that is far hotter.
    pen.globalAlpha = 0.14 + 0.86 * Math.sqrt(partition[measure] / most);
    pen.fillStyle = colourOf(partition.owner);
    pen.fillRect(left, top, across, down);
    if (partition.replicas.length < shown.replicas) {
      Object.assign(pen, { globalAlpha: 1, fillStyle: "#d00000" });
      pen.fillRect(left, top, Math.ceil(across / 3), Math.ceil(down / 3));
    }
    if (partition.moving_to !== null) {
      Object.assign(pen, { globalAlpha: 1, strokeStyle: colourOf(partition.moving_to) });
      pen.strokeRect(left + 0.5, top + 0.5, across - 1, down - 1);
    }
  });
  describePointed();
}

function describePointed() {
  const it = shown.partition_details[pointed];
  const place = it && nameOf(it.owner) + (it.moving_to === null ? "" : ` → ${nameOf(it.moving_to)}`);
  const copies = it && shown.replicas ? ` (replicas: ${it.replicas.map(nameOf).join(", ") || "none"})` : "";
  byId("heat-detail").textContent = it
    ? `#${pointed} on ${place}${copies} · ${several(it.items, "item")} · ${bytes(it.bytes)} · ${traffic(it.bytes_per_second)}`
    : `Point at one for its figures${shown.partitions_short_of_replicas ? ". A red corner means too few copies." : ""}`;
}

byId("heat").onpointermove = ({ offsetX, offsetY, target }) => {
  const columns = columnsOf(shown.partitions);
  const line = Math.floor(((offsetY / target.clientHeight) * shown.partitions) / columns);
  pointed = line * columns + Math.floor((offsetX / target.clientWidth) * columns);
  describePointed();
};
byId("heat").onpointerleave = () => (pointed = null);
byId("heat-measure").onchange = drawHeat;
addEventListener("resize", drawHeat);
byId("rebalance").onclick = () => preview("Rebalance", "rebalance", {});
byId("cancel-plan").onclick = () => call("cancel", {}).catch((error) => alert(`Cannot cancel: ${error.message}`));
