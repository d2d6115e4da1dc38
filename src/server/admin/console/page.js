// Building the page and writing numbers. Text reaches the page only as text nodes, never as markup.

export const byId = (id) => document.getElementById(id);

/** An element with these properties, and these children: elements or text. */
export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export const cell = (...children) => element("td", {}, ...children);
export const numberCell = (...children) => element("td", { className: "number" }, ...children);
export const row = (...cells) => element("tr", {}, ...cells);

/** Replaces only the cells that differ, so that focus, selections and clicks outlast a refresh. */
export function setRows(body, rows) {
  rows.forEach((fresh, at) => {
    const old = body.rows[at];
    if (!old) return body.append(fresh);
    [...fresh.cells].forEach((it, column) => {
      if (!it.isEqualNode(old.cells[column])) old.cells[column].replaceWith(it);
    });
  });
  while (body.rows.length > rows.length) body.deleteRow(-1);
}

export function setBadge(badge, text, tone) {
  badge.className = `badge ${tone}`;
  if (badge.textContent !== text) badge.textContent = text;
  return badge;
}

/** Shows a notice, or hides it if there is no text. */
export function setNotice(notice, text) {
  notice.hidden = !text;
  if (notice.textContent !== text) notice.textContent = text;
}

export const NONE = "–";

function scaled(value, step, units) {
  if (!Number.isFinite(value)) return NONE;
  let unit = 0;
  for (; value >= 999.5 && unit < units.length - 1; unit++) value /= step;
  return Number(value.toPrecision(3)) + units[unit];
}

export const count = (value) => scaled(Math.round(value), 1000, ["", "k", "M", "G"]);
export const bytes = (value) => scaled(value, 1024, [" B", " KiB", " MiB", " GiB", " TiB"]);
export const traffic = (value) => `${bytes(value)}/s`;
export const micros = (value) => scaled(value, 1000, [" µs", " ms", " s"]);
export const percent = (share) => (Number.isFinite(share) ? `${(share * 100).toFixed(1)}%` : NONE);
export const whole = (value) => value.toLocaleString("en");
export const several = (number, noun) => `${whole(number)} ${noun}${number === 1 ? "" : "s"}`;
export const sum = (values) => values.reduce((total, value) => total + value, 0);
