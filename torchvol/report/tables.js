// Lets each table be sorted and filtered. The page is whole without it, and it only ever handles cells as text.
"use strict";
const FEWEST_TO_FILTER = 10;
const MISSING = "–";
const collator = new Intl.Collator("en", { numeric: true });

function numberIn(text) {
  // A number may have a t-value after it. A date or a name is no number.
  const found = /^(-?(?:[\d,.]+(?:e[-+]?\d+)?|inf))(?: \(.*\))?$/.exec(text);
  return found ? Number(found[1].replaceAll(",", "").replace("inf", "Infinity")) : NaN;
}

function sortBy(table, heading) {
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const other of heading.parentElement.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const body = table.tBodies[0];
  const keyed = [...body.rows].map((row) => {
    const text = row.cells[heading.cellIndex].textContent;
    return { row, text, number: numberIn(text) };
  });
  keyed.sort((one, other) => {
    const missing = (one.text === MISSING) - (other.text === MISSING);
    const gap = one.number - other.number;
    return missing || sign * (Number.isNaN(gap) ? collator.compare(one.text, other.text) : gap);
  });
  body.replaceChildren(...keyed.map(({ row }) => row));
}

function addFilter(table) {
  const [bar, box, count] = ["div", "input", "span"].map((tag) => document.createElement(tag));
  Object.assign(box, { type: "search", placeholder: "Filter rows", ariaLabel: "Filter rows" });
  box.addEventListener("input", () => {
    const words = box.value.toLowerCase().split(/\s+/).filter(Boolean);
    const rows = [...table.tBodies[0].rows];
    for (const row of rows) {
      const text = [...row.cells].map((cell) => cell.textContent).join(" ").toLowerCase();
      row.hidden = !words.every((word) => text.includes(word));
    }
    count.textContent = words.length ? `${rows.filter((row) => !row.hidden).length} of ${rows.length} rows` : "";
  });
  bar.className = "filter";
  bar.append(box, count);
  table.parentElement.before(bar);
}

for (const table of document.querySelectorAll("table")) {
  const rows = table.tBodies[0].rows.length;
  for (const heading of rows > 1 ? table.tHead.rows[0].cells : []) {
    const button = document.createElement("button");
    button.textContent = heading.textContent;
    heading.replaceChildren(button);
    heading.addEventListener("click", () => sortBy(table, heading));
  }
  if (rows >= FEWEST_TO_FILTER) addFilter(table);
}
