// The figures of copies and of cooperation, each shown only where it is in use.

import { byId, bytes, count, element, percent, whole } from "./page.js";

const card = (title, figures) => element("section", { className: "card" },
  element("div", { className: "heading" }, element("h2", {}, title)),
  element("dl", {}, ...Object.entries(figures).map(([name, figure]) =>
    element("div", {}, element("dt", {}, name), element("dd", {}, figure)))));

/** `total` sums a figure over the nodes, and `rate` sums counters' rises per second. */
export function showSharing(total, rate) {
  const blockReads = rate("cooperative_local_hits", "cooperative_peer_hits", "cooperative_misses");
  const cards = [
    total("copy_bytes") && card("Copies of hot keys", {
      "Reads from copies": percent(rate("copy_hits", "copy_confirmations") / rate("cmd_get")),
      Copies: whole(total("copy_items")),
      "Keys lent": whole(total("copy_lent_keys")),
      "Recalls/s": count(rate("copy_recalls")),
    }),
    total("cooperative_items") && card("Cooperation", {
      "Hits, local / peer": ["local", "peer"].map((it) => percent(rate(`cooperative_${it}_hits`) / blockReads)).join(" / "),
      "Originals / blocks": ["originals", "items"].map((it) => count(total(`cooperative_${it}`))).join(" / "),
      "Passed on/s": count(rate("cooperative_remarked", "cooperative_relocated")),
      Digests: bytes(total("cooperative_digest_bytes")),
    }),
  ].filter(Boolean);
  byId("sharing").hidden = !cards.length;
  byId("sharing").replaceChildren(...cards);
}
