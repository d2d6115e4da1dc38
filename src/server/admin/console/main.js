// Polls the server and keeps the page current.

import { call } from "./api.js";
import { showCluster } from "./cluster.js";
import { byId, cell, count, element, numberCell, row, setBadge, setNotice, setRows, several, sum } from "./page.js";
import { showSharing } from "./sharing.js";
import { record } from "./trends.js";

const PAUSE_MS = 1000;
const HOT_KEYS = 10;

function showSummary(results, status, total) {
  byId("summary").textContent = [
    status ? several(status.nodes.length, "node") : "One server",
    several(total("curr_items"), "item"),
    several(total("curr_connections"), "connection"),
    `policy ${[...new Set(results.map((it) => it.policy))].join(", ")}`,
  ].join(" · ");
}

function showHotKeys({ results, failures }) {
  setRows(byId("hot-keys"), results.map((it) => row(
    cell(element("code", { title: it.key }, it.key)), cell(it.node), numberCell(count(it.requests_per_second)))));
  byId("hot-keys-note").textContent = results.length ? "" : (failures[0]?.error ?? "No key is in much demand.");
}

async function refresh() {
  const { results, failures } = await call("stats");
  const { requests, rate } = record(results);
  const total = (name) => sum(results.map((it) => it.stats[name] ?? 0));
  const clustered = results.some((it) => "cluster_epoch" in it.stats);
  const [hotKeys, status] = await Promise.all([
    call(`hot-keys?limit=${HOT_KEYS}`),
    clustered && call("status?partitions=true"),
  ]);
  showSummary(results, status, total);
  showSharing(total, rate);
  showHotKeys(hotKeys);
  if (status) showCluster(status, new Map(results.map((it) => [it.node, it.stats])), requests);
  return failures.map((it) => `${it.node} does not answer: ${it.error}.`).join(" ");
}

for (;;) {
  const [live, problem] = await refresh().then(
    (problem) => [true, problem],
    (error) => [false, `These figures are out of date: ${error.message}.`]);
  setBadge(byId("connection"), live ? "Live" : "Disconnected", live ? "live" : "failed");
  setNotice(byId("problem"), problem);
  document.querySelector("main").classList.toggle("stale", !live);
  await new Promise((resolve) => setTimeout(resolve, PAUSE_MS));
}
