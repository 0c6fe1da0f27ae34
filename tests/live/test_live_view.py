import json
import os
import re
import shutil
import urllib.error
import urllib.request

import pytest

from support import ROOT, need_program, run, wait_until

DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def url_of(program):
    return wait_until(lambda: re.search(r"http://127\.0\.0\.1:\d+/", program.stderr.readline()))[0]


@pytest.fixture
def browser(tmp_path):
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = need_program("chromium")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    flags = [
        "headless",
        "disable-gpu",
        "disable-quic",
        "no-first-run",
        "disable-background-networking",
    ]
    flags += [
        "disable-component-update",
        "disable-sync",
        "window-size=1400,1100",
        f"user-data-dir={tmp_path}/profile",
    ]
    flags += ["host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    # Chromium will not start as root with its sandbox on.
    for flag in flags + ["no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    driver = webdriver.Chrome(options, webdriver.ChromeService(need_program("chromedriver")))
    yield driver
    driver.quit()


@pytest.mark.slow
def test_the_page_shows_the_run_and_keeps_user_text_as_text(launch, browser, tmp_path):
    scheme = shutil.copy(
        ROOT / "flowgraphs" / "custom_scheme.py", tmp_path / "<img src=x id=injected>.py"
    )
    url = url_of(
        launch("run", "--live", "--frames=1e9", "--mode=inline", f"--scheme={scheme}:PhaseOnly")
    )
    browser.get(url)

    def texts(selector):
        return browser.execute_script(
            "return [...document.querySelectorAll(arguments[0])].map(e => e.textContent)", selector
        )

    first = wait_until(lambda: texts("#rate")[0] and texts("#state"))
    wait_until(lambda: texts("#state") != first)
    rate, half_width = map(float, re.findall(r"\d+\.\d+", texts("#rate")[0]))
    expected = run(scheme=f"{scheme}:PhaseOnly", csir="lmmse")
    assert abs(rate - expected["sum_rate"]) < 2 * (half_width + expected["sum_rate_ci95"])
    counts = [
        len(texts(selector))
        for selector in (
            "#flowgraph .block",
            "#constellations .dots",
            "#sinr polyline",
            "#channel polyline",
        )
    ]
    assert counts == [16, 4, 4, 2]
    assert "<img src=x id=injected>" in texts("#scenario")[0] and not texts("#injected")
    assert all(
        name.startswith(url)
        for name in browser.execute_script(
            "return performance.getEntriesByType('resource').map(e => e.name)"
        )
    )
    assert browser.get_log("browser") == []


@pytest.mark.slow
def test_watching_changes_nothing_and_other_sites_are_refused(launch):
    program = launch("run", "--live", "--frames=40000", "--json")
    url = url_of(program)

    def watched():
        return json.load(DIRECT.open(f"{url}state.json"))["meter"]

    assert len(wait_until(watched)["sinr_db"][0]) == 64
    with pytest.raises(urllib.error.HTTPError, match="403"):
        DIRECT.open(
            urllib.request.Request(f"{url}state.json", headers={"Host": "elsewhere.example"})
        )
    assert program.json()["sum_rate"] == pytest.approx(
        run(domain="time", csir="lmmse", frames=40000)["sum_rate"], abs=1e-9
    )


def test_a_stream_s_page_shows_its_health_spectra_and_symbols(launch, browser):
    flaws = ("--clock-ppm=20", "--mute", "--flawed-users=2", "--occupied-subcarriers=52")
    browser.get(
        url_of(launch("stream", "--live", "--frames=1e9", "--mode=inline", "--snr-db=20", *flaws))
    )

    def texts(selector):
        return [each.text for each in browser.find_elements("css selector", selector)]

    def table():
        return browser.execute_script(
            "return [...document.querySelectorAll('#health tr')]"
            ".map(r => [...r.cells].map(c => c.textContent))"
        )

    rows = wait_until(lambda: (rows := table())[1:] and len(rows[1][-1]) > 2 and rows)
    clocks = [row[rows[0].index("Clock (ppm)")] for row in rows[1:]]
    assert [float(clocks[user]) for user in (0, 1, 3)] == pytest.approx([20] * 3, abs=0.5)
    assert texts("#warnings")[0].startswith("user 2 (power") and "median" in texts("#measured")[0]
    assert (
        len(browser.find_elements("css selector", "#spectrum polyline, #constellations .dots")) == 8
    )
    assert texts("section.run") == [""] * 3 and browser.get_log("browser") == []
