import csv

import pytest
from playwright.sync_api import expect

import leaderboard
from leaderboard import site

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:Some starts have no stored")]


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
    rows.append(row(scenario="cable-robot", controller="fell", status="diverged", violations=7))
    rows.append(row(scenario="cable-robot", controller="crashed", status="crashed"))
    rows.append(row(scenario="quadrotor", controller="nmpc+adapt+shield"))
    rows += [
        row(
            scenario="mechanical-conflict",
            suite=f"delay[periods={periods}]",
            controller=name,
            episode=i,
            J_e=0.01 + i / 3000,
            x0=f"[{i}, 1, {i % 3}, 0]",
        )
        for name in ("nmpc+adapt+shield", "cbf-qp-tuned")
        for periods in (2, 4)
        for i in range(20)
    ]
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


def test_the_page_has_the_csvs_numbers(page, built):
    expected = sorted(stored(built), key=lambda r: (r["violations"] != "0", float(r["J_e"])))
    table = table_of(page)
    assert [float(text) for text in column(table, "Je")[:-1]] == pytest.approx(
        [float(r["J_e"]) for r in expected], rel=5e-4
    )
    assert column(table, "Safe") == [
        *("✓ safe" if r["violations"] == "0" else "✗ unsafe" for r in expected),
        "✗ error",
    ]
    page.select_option("#suite", "paper")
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

    assert len(shown()) == 7
    page.select_option("#suite", "paper")
    assert shown() == ["mechanical,paper", "cable-robot,paper", "quadrotor,paper"]
    page.select_option("#suite", "noise")
    assert shown() == ["mechanical,noise", "cable-robot,noise"]
    page.select_option("#scenario", "cable-robot")
    assert shown() == ["cable-robot,noise"]
    assert column(table_of(page, "cable-robot", "noise"), "Safe")[0].split() == ["✗", "19/20", "75–100%"]
    page.select_option("#suite", "")
    assert "✗ 1.25\n19/20" in column(page.locator(".map:visible"), "noise")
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


@pytest.mark.parametrize(("width", "height"), [(1280, 720), (360, 740)])
def test_the_first_screen_has_the_overall_leader_and_why(page, built, width, height):
    page.set_viewport_size({"width": width, "height": height})
    best = leaderboard.overall(built).iloc[0]
    assert (
        " ".join(page.locator(".headline").inner_text().split())
        == f"{best.controller} leads, with {best.score:.1f} of 100"
    )
    assert f"safe throughout in {best.safe_tables} of 7 tables" in page.locator(".why").inner_text()
    for part in (".headline", ".why", "#overall tbody tr"):
        expect(page.locator(part).first).to_be_in_viewport(ratio=0.5)
    assert column(page.locator("#overall"), "Score")[0] == f"{best.score:.1f}"


def test_a_link_a_reload_and_back_keep_the_choice(page):
    def shows(scenario, suite):
        expect(page.locator("#scenario")).to_have_value(scenario)
        expect(page.locator("#suite")).to_have_value(suite)
        expect(page.locator(".ranking:visible")).to_have_count(1 if suite else 2)

    page.locator(".card a", has_text="mechanical-conflict").click()
    page.select_option("#suite", "delay[periods=4]")
    link = page.url
    page.reload()
    shows("mechanical-conflict", "delay[periods=4]")
    page.go_back()
    shows("mechanical-conflict", "")
    page.goto(link)
    shows("mechanical-conflict", "delay[periods=4]")
    page.get_by_text("How to read it").click()
    assert page.url == link
    page.goto(link + "nonsense")
    shows("mechanical-conflict", "")


def test_a_changed_filter_brings_its_result_into_view_and_cards_follow_all_suites(page):
    page.evaluate("scrollTo(0, document.body.scrollHeight)")
    page.select_option("#scenario", "cable-robot")
    cards = page.locator(".card:visible")
    expect(cards.first).to_be_in_viewport()
    assert cards.locator(".tag").all_inner_texts() == ["2 suites", "paper", "noise"]
    page.select_option("#scenario", "")
    assert cards.locator(".tag").all_inner_texts() == ["2 suites"] * 3 + ["paper"]


def test_a_run_that_broke_a_constraint_is_unsafe_however_it_ended(page):
    page.select_option("#scenario", "cable-robot")
    listed = page.locator('.card[data-suite="paper"]:visible dl').inner_text().split()
    assert listed == ["✓", "Safe", "method-0", "✗", "Unsafe", "fell", "✗", "Incomplete", "crashed"]


def test_words_marks_and_names_are_explained_and_every_link_leads_to_a_file(page, built):
    terms = set(page.locator("#about dt").all_inner_texts())
    assert {"Incomplete", "✗ and –", "nmpc", "+adapt", "+shield", "cbf-qp", "-tuned", "noise"} <= terms
    paths = page.locator('.pictures[data-scenario="quadrotor"]')
    assert "Grey circles: balls" in paths.inner_text()
    assert {"x [m]", "y [m]", "0", "1"} <= set(paths.locator("svg text").all_text_contents())
    links = page.locator("a:not([href^='#'])").evaluate_all("all => all.map(a => a.getAttribute('href'))")
    assert "episodes.csv" in links and [link for link in links if not (built / link).is_file()] == []


def test_a_sweep_and_a_map_of_starts_are_shown_under_their_own_suites(page):
    curve = page.get_by_role("img", name="Safety and error against delay (periods)")
    for suite, curves, maps in (("", 1, 1), ("delay[periods=4]", 1, 0), ("noise", 0, 0)):
        page.select_option("#suite", suite)
        assert (curve.count(), page.get_by_role("img", name="Safe starts").count()) == (curves, maps)


def test_the_keyboard_picks_a_controller_and_its_focus_stays_below_the_filters(page):
    name = table_of(page).locator(".name").last
    name.focus()
    page.keyboard.press("Enter")
    expect(name).to_have_attribute("aria-pressed", "true")
    assert page.locator(".picked").count() > 1
    for _ in range(45):
        page.keyboard.press("Shift+Tab")
        focused, bar = (page.locator(part).bounding_box() for part in (":focus", "nav"))
        assert focused["y"] >= bar["y"] + bar["height"] or focused["height"] > 200, "or it is a whole table"


BROKEN_WORDS = """all => all.flatMap(name => [...name.childNodes]).filter(node => node.data).flatMap(node =>
    [...node.data.matchAll(/[a-z]+/g)].filter(word => {
        const range = new Range();
        range.setStart(node, word.index);
        range.setEnd(node, word.index + word[0].length);
        return range.getClientRects().length > 1;
    }).map(word => word[0]))"""
SPARE_ROOM = """select => {
    const pen = document.createElement("canvas").getContext("2d");
    pen.font = getComputedStyle(select).font;
    return select.clientWidth - pen.measureText(select.value).width;
}"""


def test_a_phone_shows_whole_names_and_J_e_and_scrolls_only_the_tables_sideways(page):
    page.set_viewport_size({"width": 360, "height": 740})
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    page.select_option("#scenario", "mechanical-conflict")
    assert page.locator("#scenario").evaluate(SPARE_ROOM) > 24, "the arrow's width"
    assert page.locator(".name:visible > span").evaluate_all(BROKEN_WORDS) == []
    table = table_of(page, "mechanical-conflict", "delay")
    cell, frame = table.locator("tbody td").nth(2).bounding_box(), table.locator(".scroll").bounding_box()
    assert "–" in table.locator("tbody td").nth(2).inner_text()
    assert cell["x"] + cell["width"] <= frame["x"] + frame["width"]


def test_no_picture_is_shown_under_a_suite_that_it_does_not_belong_to(page):
    section = page.locator('section.scenario[data-scenario="mechanical"]')
    for suite, drawn in (("paper", True), ("noise", False), ("", True)):
        page.select_option("#suite", suite)
        assert (section.locator("figure:visible").count() > 0) == drawn
        assert ("Paths are drawn only in" in section.inner_text()) != drawn
