
function valueOf(cell) {
  const text = cell.textContent;
  return cell.className === "number" ? parseFloat(text.replaceAll(",", "")) : text;
}

function order(a, b) {
  if (typeof a === "string") return a.localeCompare(b, undefined, { numeric: true });
  return (isNaN(a) ? -Infinity : a) - (isNaN(b) ? -Infinity : b) || 0;
}

for (const heading of document.querySelectorAll("th")) {
  heading.addEventListener("click", () => {
    const sign = heading.ariaSort === "ascending" ? -1 : 1;
    const body = heading.closest("table").tBodies[0];
    const rows = [...body.rows].map(row => [valueOf(row.cells[heading.cellIndex]), row]);
    rows.sort((a, b) => sign * order(a[0], b[0]));
    body.append(...rows.map(entry => entry[1]));
    for (const other of heading.parentNode.cells) other.ariaSort = null;
    heading.ariaSort = sign > 0 ? "ascending" : "descending";
  });
}

for (const box of document.querySelectorAll("input")) {
  box.hidden = false;
  box.addEventListener("input", () => {
    const words = box.value.toLowerCase().split(/\s+/);
    for (const row of document.getElementById(box.dataset.table).tBodies[0].rows) {
      const text = [...row.cells].map(cell => cell.textContent).join(" ").toLowerCase();
      row.hidden = !words.every(word => text.includes(word));
    }
  });
}

// Paper cannot unfold.
let folded = [];
addEventListener("beforeprint", () => {
  folded = document.querySelectorAll("details:not([open])");
  for (const part of folded) part.open = true;
});
addEventListener("afterprint", () => {
  for (const part of folded) part.open = false;
});
