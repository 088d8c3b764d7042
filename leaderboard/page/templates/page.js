"use strict";

const scenarioFilter = document.getElementById("scenario");
const suiteFilter = document.getElementById("suite");

function applyFilters() {
  const scenario = scenarioFilter.value;
  const suite = suiteFilter.value;
  for (const element of document.querySelectorAll("[data-scenario]")) {
    const own = element.dataset;
    const scenarioFits = own.scenario === scenario || (!scenario && !("only" in own));
    const suiteFits = !own.suite || own.suite === suite || (!suite && (scenario || !("onRequest" in own)));
    const otherSuiteFits = !own.unlessSuite || (suite && suite !== own.unlessSuite);
    element.hidden = !(scenarioFits && suiteFits && otherSuiteFits);
  }
  document.getElementById("nothing").hidden = Boolean(document.querySelector(".card:not([hidden])"));
}

function sortBy(heading) {
  const table = heading.closest("table");
  const opposite = { ascending: "descending", descending: "ascending" };
  const order = opposite[heading.getAttribute("aria-sort")] || heading.dataset.first || "ascending";
  const sign = order === "ascending" ? 1 : -1;
  const rows = [...table.tBodies[0].rows].sort((one, other) => {
    const [a, b] = [one, other].map((row) => row.cells[heading.cellIndex]);
    if (a.tagName === "TH") return sign * a.textContent.localeCompare(b.textContent, "en", { numeric: true });
    // A cell with no number goes last in either direction.
    const [x, y] = [a.dataset.value, b.dataset.value];
    return x === undefined || y === undefined ? (x === undefined) - (y === undefined) : sign * (x - y);
  });
  table.querySelector("[aria-sort]")?.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", order);
  table.tBodies[0].append(...rows);
}

let picked = null;

function pick(controller) {
  picked = controller === picked ? null : controller;
  document.body.classList.toggle("picking", picked !== null);
  for (const element of document.querySelectorAll("[data-controller]")) {
    element.classList.toggle("picked", element.dataset.controller === picked);
  }
}

document.addEventListener("click", ({ target }) => {
  const heading = target.closest("thead th");
  const named = target.closest("[data-controller]");
  if (heading) sortBy(heading);
  else if (named) pick(named.dataset.controller);
});
document.addEventListener("keydown", ({ key }) => key === "Escape" && pick(null));
for (const filter of [scenarioFilter, suiteFilter]) filter.addEventListener("change", applyFilters);
// A browser restores the filters' values when one comes back to the page.
window.addEventListener("pageshow", applyFilters);
document.getElementById("filters").hidden = false;
applyFilters();
