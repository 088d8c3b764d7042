"use strict";

const filters = [...document.querySelectorAll("#filters select")];

// The address holds the choice, so a link, a reload and Back all bring it back.
function showAddress() {
  const chosen = new URLSearchParams(location.hash.slice(1));
  const [scenario, suite] = filters.map((filter) => {
    filter.value = chosen.get(filter.id) ?? "";
    if (filter.selectedIndex < 0) filter.value = "";
    return filter.value;
  });
  for (const element of document.querySelectorAll("[data-scenario]")) {
    const own = element.dataset;
    const scenarioFits = !scenario || own.scenario === scenario;
    const suiteFits = own.unlessSuite ? suite && suite !== own.unlessSuite : !suite || own.suite.split(" ").includes(suite);
    element.hidden = !(scenarioFits && suiteFits && (scenario || suite || !("onRequest" in own)));
  }
  document.getElementById("nothing").hidden = Boolean(document.querySelector(".card:not([hidden])"));
}

function go(hash) {
  history.pushState(null, "", hash);
  showAddress();
  scrollTo(0, 0);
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
    const chosen = element.classList.toggle("picked", element.dataset.controller === picked);
    if (element.matches("button")) element.setAttribute("aria-pressed", chosen);
  }
}

document.addEventListener("click", (event) => {
  const { target } = event;
  const link = target.closest("a[href^='#']");
  const heading = target.closest("thead th");
  const named = target.closest("[data-controller]");
  if (heading) sortBy(heading);
  else if (named) pick(named.dataset.controller);
  else if (link && !event.ctrlKey && !event.metaKey) {
    event.preventDefault();
    if (link.hash === "#about") document.getElementById("about").scrollIntoView();
    else go(link.hash);
  }
});
document.addEventListener("keydown", ({ key }) => key === "Escape" && pick(null));
document.getElementById("filters").addEventListener("change", () => {
  go(`#${new URLSearchParams(filters.filter(({ value }) => value).map(({ id, value }) => [id, value]))}`);
});
for (const event of ["popstate", "pageshow"]) window.addEventListener(event, showAddress);
document.getElementById("filters").hidden = false;
showAddress();
