import csv
import os
import shutil

import pytest
from playwright.sync_api import sync_playwright

from leaderboard import site

pytestmark = pytest.mark.slow

BROWSERS = ("chromium", "chromium-browser", "google-chrome")
# Otherwise Chromium itself goes online, whatever the page does.
FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="module")
def browser():
    path = next(filter(None, map(shutil.which, BROWSERS)), None)
    if path is None:
        if os.environ.get("SAFETRACK_REQUIRE_BROWSER") == "1":
            pytest.fail("SAFETRACK_REQUIRE_BROWSER is set, and there is no chromium on PATH")
        pytest.skip("skipped the browser test of the leaderboard page: there is no chromium on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=FLAGS)


@pytest.fixture(scope="module")
def built(browser, tmp_path_factory, row, folder, hostile_names):
    names = [*hostile_names, *(f"method-{i}" for i in range(12))]
    rows = [
        row(
            controller=name,
            J_e=0.5 + 0.7003 * i,
            violations=int(i % 3 == 0),
            step_us_p50=5.0 * 1.6 ** (i * 7 % 19),
        )
        for i, name in enumerate(names)
    ]
    rows.append(row(controller="broken", status="error", message=hostile_names[1]))
    rows += [
        row(
            scenario=scenario,
            suite="noise",
            controller="method-0",
            episode=i,
            violations=int(i == 0),
            machine="two",
        )
        for scenario in ("mechanical", "cable-robot")
        for i in range(20)
    ]
    rows.append(row(scenario="cable-robot", controller="method-0"))
    out = folder(tmp_path_factory.mktemp("page"), rows, drawn=True)
    site.build([out], out)
    return out


@pytest.fixture
def page(browser, built):
    """The opened page. Whatever a test does with it, it logs no error and asks for nothing but itself."""
    page, problems, address = browser.new_page(), [], (built / "index.html").as_uri()
    page.on("console", lambda message: problems.append(message.text))
    page.on("pageerror", problems.append)
    page.on("dialog", problems.append)
    page.on("request", lambda request: request.url == address or problems.append(request.url))
    page.goto(address)
    yield page
    page.close()
    assert problems == []


def table_of(page, scenario="mechanical", suite="paper"):
    return page.locator(f'.ranking[data-scenario="{scenario}"][data-suite="{suite}"]')


def column(table, title):
    titles = [" ".join(text.split()) for text in table.locator("thead th").all_inner_texts()]
    return table.locator(f"tbody tr > :nth-child({titles.index(title) + 1})").all_inner_texts()


def stored(built):
    with (built / "episodes.csv").open(encoding="utf-8", newline="") as file:
        rows = csv.DictReader(file)
        return [r for r in rows if (r["scenario"], r["suite"], r["status"]) == ("mechanical", "paper", "ok")]


def test_the_page_opens_with_the_answer_and_has_the_csvs_numbers(page, built):
    expected = sorted(stored(built), key=lambda r: (r["violations"] != "0", float(r["J_e"])))
    table = table_of(page)
    assert [float(text) for text in column(table, "Je")[:-1]] == pytest.approx(
        [float(r["J_e"]) for r in expected], rel=5e-4
    )
    assert column(table, "Safe") == [
        *("✓ safe" if r["violations"] == "0" else "✗ unsafe" for r in expected),
        "✗ error",
    ]
    assert page.locator(".card .winner").first.inner_text() == expected[0]["controller"]
    assert "share of safe episodes first" in page.locator("#answer").inner_text()
    assert "not comparable" in page.locator("#answer").inner_text()


def test_columns_sort_by_value_with_empty_cells_last(page, built):
    table = table_of(page)
    for descending in (False, True):
        table.get_by_role("button", name="Step p50").click()
        expected = sorted(stored(built), key=lambda r: float(r["step_us_p50"]), reverse=descending)
        *shown, last = column(table, "Je")
        assert list(map(float, shown)) == pytest.approx([float(r["J_e"]) for r in expected], rel=5e-4)
        assert last == "–"


def test_filters_choose_the_scenario_and_the_suite(page):
    def shown():
        return page.locator(".ranking:visible").evaluate_all(
            "all => all.map(e => Object.values(e.dataset).join())"
        )

    assert shown() == ["mechanical,paper", "cable-robot,paper"]
    page.select_option("#suite", "noise")
    assert shown() == ["mechanical,noise", "cable-robot,noise"]
    page.select_option("#scenario", "cable-robot")
    assert shown() == ["cable-robot,noise"]
    assert column(table_of(page, "cable-robot", "noise"), "Safe")[0].split() == ["✗", "19/20", "75–100%"]
    assert column(page.locator(".map:visible"), "noise")[0].split() == ["✗", "95%", "19/20"]
    page.select_option("#suite", "")
    assert shown() == ["cable-robot,paper", "cable-robot,noise"]


def test_names_and_messages_are_text(page, hostile_names):
    assert page.title() == "SafeTrack leaderboard"
    assert (page.locator("script").count(), page.locator("img").count()) == (1, 0)
    assert set(hostile_names[:-1]) <= set(column(table_of(page), "Controller"))
    assert f"broken: {hostile_names[1]}" in table_of(page).inner_text()


def test_picking_a_controller_fades_the_others_and_its_colour_is_the_same_everywhere(page):
    name = table_of(page).locator(".name", has_text="method-3")
    number = name.get_attribute("data-controller")
    colour = page.locator(f"#marker{number} path").get_attribute("fill").lower()
    name.click()
    opacities = page.locator(".charts g[data-controller]").evaluate_all(
        "all => all.map(e => [e.dataset.controller, getComputedStyle(e).opacity])"
    )
    assert {owner for owner, opacity in opacities if opacity == "1"} == {number}
    lines = page.locator(f'.charts g[data-controller="{number}"] > path')
    assert lines.count() >= 3
    assert all(colour in line.get_attribute("style") for line in lines.all())
    assert colour in page.locator(".paths figure", has_text="method-3").locator("svg[role=img]").inner_html()


def test_a_phone_scrolls_only_the_tables_sideways(page):
    page.set_viewport_size({"width": 360, "height": 740})
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    score = table_of(page).locator("thead th").nth(3).bounding_box()
    assert score["x"] + score["width"] <= 360


def test_no_picture_is_shown_under_a_suite_that_it_does_not_belong_to(page):
    section = page.locator('section.scenario[data-scenario="mechanical"]')
    for suite, drawn in (("paper", True), ("noise", False), ("", True)):
        page.select_option("#suite", suite)
        assert (section.locator("figure:visible").count() > 0) == drawn
        assert ("no pictures of the chosen suite" in section.inner_text()) != drawn
