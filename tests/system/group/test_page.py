"""The web page in headless Chromium. Screenshots are left in the test's temporary folder."""

import csv
import json
import re
import shutil
import subprocess

import h5py
import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

import emberline as el
from emberline.service.bundle import make_bundle
from emberline_core.progress import silent
from support.group import cia, tiles
from support.servers import environment, long_cube, until
from support.synthetic import ExomolList, as_bytes, par_records

MARKUP = "<img src=x onerror=alert(1)>"
QUIET = ["--disable-gpu", "--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]


@pytest.fixture(scope="module")
def browser():
    program = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
    if program is None:
        pytest.skip("no Chromium on PATH")
    expect.set_options(timeout=60_000)
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=program, args=QUIET) as browser,
    ):
        yield browser


@pytest.fixture
def page(browser, server):
    """It fails the test on a script's error, a dialog, or a request to any other address."""
    faults = []
    with browser.new_context(viewport={"width": 1280, "height": 1000}) as context:
        context.grant_permissions(["clipboard-read", "clipboard-write"])
        page = context.new_page()
        page.on("pageerror", lambda error: faults.append(error))
        page.on("dialog", lambda dialog: faults.append(dialog.dismiss()))
        page.on("request", lambda sent: sent.url.startswith((server.url, "data:")) or faults.append(sent.url))
        yield page
    assert not faults


def ends(page):
    """Of the plot, once it is drawn."""
    expect(page.locator("#plot")).to_have_attribute("aria-busy", "false")
    return [float(page.input_value(name)) for name in ("#low", "#high")]


def drawn(page):
    """How many pixels of the plot have the colour of each series."""
    ends(page)
    return page.evaluate(
        """() => {
        const canvas = document.querySelector("#plot canvas");
        const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
        return [...document.querySelectorAll(".swatch")].map((swatch) => {
            const colour = swatch.style.background.match(/\\d+/g);
            const isLike = (n) => data[n + 3] > 100 && colour.every((x, k) => Math.abs(data[n + k] - x) < 12);
            return data.filter((_, n) => n % 4 === 0 && isLike(n)).length;
        });
    }"""
    )


def downloaded(page):
    with page.expect_download() as arriving:
        page.get_by_role("button", name="Download").press("Enter")
    return arriving.value.suggested_filename, arriving.value.path()


def hold(server, path, **fields):
    """Have tiles made of a list of one's own."""
    member = el.connect(server.url, home=path.parent / "home")
    source = member._backend.upload(*make_bundle(path, path.parent / "hashes", silent), keep=True)
    server.finish(tiles((4300, 4400), 10_000, 1600) | {"source": source, "pressures": [0.3]} | fields)


def copied(page, what):
    page.click(f"[data-copy={what}]")
    expect(page.locator(f"[data-copy={what}]")).to_have_text("Copied")
    return page.evaluate("navigator.clipboard.readText()")


def test_search_plot_two_species_zoom_and_download(page, server, tmp_path):
    (tmp_path / "simulated.par").write_bytes(as_bytes(par_records(100, 4280, 4420, molecule=1)))
    hold(server, tmp_path / "simulated.par")
    page.goto(server.url)
    expect(page.locator("#health")).to_contain_text("1 worker on")
    for name, value in {
        "low": 4290,
        "high": 4370,
        "points": 8000,
        "span": "1000 1400",
        "pressures": 0.3,
    }.items():
        page.fill(f"#form [name={name}]", str(value))
    page.get_by_role("button", name="Submit").click()
    expect(page.locator("#holdings .holding")).to_have_count(2)

    # By keyboard alone.
    for text, molecule, held in [
        ("water", "H2O", "2.273\N{EN DASH}2.326 µm · 1000\N{EN DASH}1600 K · 0.3 bar"),
        ("CO", "CO", "1000\N{EN DASH}1400 K"),
    ]:
        page.fill("#search", text)
        expect(page.locator("#holdings b")).to_have_text([molecule])
        expect(page.locator("#holdings")).to_contain_text(held)
        expect(page.locator("#sources .name").first).to_have_text(re.compile(f":{molecule}(/|$)"))
        page.press("#search", "Tab")
        page.keyboard.press("Enter")
    expect(page.locator("#series b")).to_have_text(["H2O", "CO"])
    assert ends(page) == pytest.approx([1e4 / 4400, 1e4 / 4290], rel=1e-5)
    assert min(drawn(page)) > 1000
    page.fill("#search", "")
    expect(page.locator("#holdings .holding")).to_have_count(2)
    page.screenshot(path=tmp_path / "whole.png", full_page=True)

    page.select_option("#unit", "cm-1")
    box = page.locator("#plot .u-over").bounding_box()
    page.mouse.move(box["x"] + 0.5 * box["width"], box["y"] + 100)
    page.mouse.down()
    page.mouse.move(box["x"] + 0.6 * box["width"], box["y"] + 100, steps=3)
    page.mouse.up()
    assert ends(page) == pytest.approx([4345, 4356], abs=0.3)
    for key in ("+", "+", "ArrowRight", "+", "+", "-"):
        page.press("#plot", key)
    low, high = ends(page)
    assert (high - low, (low + high) / 2) == (pytest.approx(11 / 8, rel=0.05), pytest.approx(4351.2, abs=0.3))
    assert min(drawn(page)) > 200
    page.select_option("#value-unit", "cm2/g")
    page.emulate_media(color_scheme="dark")
    page.screenshot(path=tmp_path / "zoomed.png", full_page=True)

    page.select_option("#value-unit", "cm2")
    page.select_option("#download [name=series]", label="CO")
    name, path = downloaded(page)
    rows = [line for line in path.read_text().splitlines() if not line.startswith("#")]
    assert (name, rows[0]) == ("CO__Emberline.csv", "wavenumber_cm-1,cross_section_1300K_0.3bar")
    wavenumber, values = np.loadtxt(rows[1:], delimiter=",").T
    assert wavenumber[[0, -1]] == pytest.approx([low, high], abs=0.02)
    grid = el.Grid((4290, 4370), "cm-1", 8000)
    table = el.connect(server.url, home=tmp_path / "home").table(
        "builtin:CO", grid, pressures=[0.3], temperature_range=(1100, 1400)
    )
    np.testing.assert_allclose(
        values, np.interp(wavenumber, grid.wavenumber, table.cross_section(1300.0, 0.3)), rtol=1e-3
    )

    page.press("#plot", "0")
    assert ends(page) == [4290, 4400]
    jobs = server.http.get("/v1/jobs").json()
    page.fill("#download [name=temperature]", "1100, 1300")
    for kind, key in [("petitradtrans", "xsecarr"), ("taurex", "xsecarr"), ("ktable", "kcoeff")]:
        page.select_option("#download [name=format]", kind)
        with h5py.File(downloaded(page)[1]) as file:
            assert file[key].shape[:2] == (1, 2)
    page.get_by_label("temperature of CO").fill("2000")
    page.keyboard.press("Enter")
    expect(page.locator("#series")).to_contain_text("it is held from")
    assert drawn(page)[1] == 0
    assert server.http.get("/v1/jobs").json() == jobs

    page.emulate_media(color_scheme="light")
    page.get_by_label("temperature of CO").fill("1100")
    page.keyboard.press("Enter")
    page.set_viewport_size({"width": 360, "height": 800})
    until(
        lambda: page.evaluate("document.querySelector('#plot canvas').width") < 360 and min(drawn(page)),
        "the narrow plot",
        60,
    )
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    page.screenshot(path=tmp_path / "narrow.png", full_page=True)


def test_submit_plot_a_product_copy_and_turn_pages(page, server, tmp_path):
    for points in range(2, 13):
        server.submit(cia(points))
        until(lambda: not server.http.get("/v1/jobs?state=queued").json()["jobs"], "room in the queue")
    page.goto(server.url)
    page.fill("#search", "builtin")
    expect(page.locator("#sources li")).to_have_count(3)
    page.get_by_role("button", name="builtin:H2-H2", exact=True).click()
    expect(page.locator("[name=kind]")).to_have_value("cia")
    page.get_by_role("button", name="builtin:CO", exact=True).click()
    page.select_option("[name=kind]", "cross-sections")
    page.fill("[name=temperatures]", "1234")
    page.fill("[name=pressures]", "0.3")
    page.get_by_role("button", name="Submit").click()
    page.get_by_role("button", name="Plot", exact=True).click()
    expect(page.locator("#series b")).to_have_text("CO")
    assert drawn(page)[0] > 1000

    for what, onward in [("jobs", "Older"), ("products", "Next")]:
        expect(page.locator(f"#{what} li")).to_have_count(10)
        page.get_by_role("button", name=onward).click()
        expect(page.locator(f"#{what} li")).to_have_count(
            len(server.http.get(f"/v1/{what}").json()[what]) - 10
        )

    (job,) = server.http.get("/v1/jobs?limit=1").json()["jobs"]
    names = {}
    exec(copied(page, "python"), names)
    assert (names["result"].temperature.item(), names["result"].pressure.item()) == (1234, 0.3)
    assert server.http.get("/v1/jobs?limit=1").json()["jobs"] == [job]
    if shutil.which("curl"):
        assert json.loads(subprocess.check_output(copied(page, "curl"), shell=True, env=environment())) == job


def test_names_that_look_like_markup_or_formulas_stay_text(page, server, tmp_path):
    folder = ExomolList.random(20, definition={"Isotopologue mass (Da) and (kg)": "28.0 4.6e-26"}).write(
        tmp_path
    )
    name = f"=1+1,{MARKUP}"
    for path in list(folder.iterdir()):
        if path.suffix == ".def":
            path.write_text(path.read_text().replace("12C-16O", name))
        path.rename(path.with_name(path.name.replace("12C-16O", name)))
    hold(server, folder, grid={"range": [4350, 4351], "unit": "cm-1", "points": 50})
    page.goto(server.url)
    page.locator("#holdings .holding", has_text=MARKUP).click()
    expect(page.locator("#series b")).to_contain_text(MARKUP)
    page.locator("#jobs .name").first.click()
    expect(page.locator("#status")).to_contain_text("Done")
    text = downloaded(page)[1].read_text()
    assert MARKUP in text
    assert not [
        cell for row in csv.reader(text.splitlines()) for cell in row if cell.lstrip().startswith("=")
    ]
    assert page.locator("img").count() == 0


def test_a_token_a_running_job_and_text_that_looks_like_markup(page, server, token, tmp_path):
    page.goto(server.url)
    expect(page.locator("#trouble")).to_contain_text("needs a token")
    server.http.post("/v1/jobs", json=long_cube(400, 1600), headers={"Authorization": f"Bearer {token}"})
    page.fill("#token", token)
    row = page.locator("#jobs li").first
    expect(row).to_contain_text(re.compile("ada .*running"))
    expect(page.locator("#account")).to_have_text("ada, operator")
    row.locator(".name").click()
    expect(page.locator("#status")).to_contain_text("Computing the cross-sections of CO")
    assert "$EMBERLINE_TOKEN" in page.inner_text("#curl")

    page.fill("[name=source]", MARKUP)
    page.get_by_role("button", name="Submit").click()
    expect(page.locator("#refusal")).to_contain_text(MARKUP)
    assert page.locator("img").count() == 0
    page.screenshot(path=tmp_path / "running.png", full_page=True)
    row.get_by_role("button", name="Cancel").click()
    expect(page.locator("#status")).to_have_text("The job is cancelled by ada.")


def test_the_api_description_needs_no_other_site(page, server):
    page.goto(f"{server.url}/docs")
    expect(page.get_by_text("Submit Job")).to_be_visible()
