// The dialog that previews a change of the cluster, and starts it.

import { call } from "./api.js";
import { byId, bytes, cell, numberCell, row, setNotice, setRows, several, traffic, whole } from "./page.js";

const [dialog, force, start] = ["change", "change-force", "change-start"].map(byId);
/** Counts previews, so that a late reply cannot stand for a newer request. */
let latest = 0;

export function preview(title, path, body) {
  byId("change-title").textContent = title;
  force.checked = false;
  byId("change-force-label").hidden = true;
  force.onchange = () => dryRun(path, body);
  start.onclick = () => {
    start.disabled = true;
    call(path, { ...body, force: force.checked }).then(() => dialog.close(), refuse);
  };
  dialog.showModal();
  dryRun(path, body);
}

function refuse(error) {
  byId("change-summary").textContent = "";
  setNotice(byId("change-problem"), `Refused: ${error.message}`);
  byId("change-force-label").hidden = false;
}

function dryRun(path, body) {
  const number = ++latest;
  const ifLatest = (action) => (result) => number === latest && action(result);
  start.disabled = byId("change-table").hidden = true;
  byId("change-summary").textContent = "Planning…";
  setNotice(byId("change-problem"), "");
  call(path, { ...body, dry_run: true, force: force.checked }).then(ifLatest(show), ifLatest(refuse));
}

function show({ total_moves, total_bytes, evicted_items, evicted_bytes, expelled, nodes }) {
  byId("change-summary").textContent = total_moves
    ? `${several(total_moves, "partition")} (${bytes(total_bytes)}) will move while clients go on being served.`
    : "Nothing needs to move.";
  setNotice(byId("change-problem"), [
    evicted_bytes && `About ${several(evicted_items, "item")} (${bytes(evicted_bytes)}) will not fit, and will be evicted.`,
    expelled.length && `${expelled.join(", ")} will be expelled, and the items there lost.`,
  ].filter(Boolean).join(" "));
  setRows(byId("change-nodes"), nodes.map((node) => row(
    cell(node.name),
    numberCell(`${whole(node.partitions_before)} → ${whole(node.partitions)}`),
    numberCell(bytes(node.bytes)),
    numberCell(traffic(node.bytes_per_second)))));
  byId("change-table").hidden = false;
  if (evicted_bytes) byId("change-force-label").hidden = false;
  start.disabled = (!total_moves && !expelled.length) || (evicted_bytes > 0 && !force.checked);
}

byId("change-close").onclick = () => dialog.close();
