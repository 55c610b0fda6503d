"""The page in headless Chromium, served from a simulated network."""

import itertools
import logging
import os
import re
import shutil
import threading
import time
from contextlib import contextmanager
from dataclasses import replace

import pytest
from selenium import webdriver
from selenium.webdriver.common.action_chains import ActionChains
from selenium.webdriver.common.actions.action_builder import ActionBuilder
from selenium.webdriver.common.actions.pointer_input import PointerInput
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys
from werkzeug.serving import make_server

from mininet_scenarios.network.waiting import wait_until
from tests.controller_app.api.harness import CountingNetwork, SimulatedApi
from tests.controller_app.simulator import FEATURES, build_leaf_spine, make_mac

pytestmark = pytest.mark.live

MARKUP = "<img>&amp;"
TOKEN = "0123456789abcdef"
LARGE_DPID = 2**63 + 1
DATE = r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d"


@pytest.fixture
def browser(tmp_path):
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    disabled_features = "gpu quic background-networking component-update sync dev-shm-usage"
    flags = ["headless", "no-first-run", "window-size=1400,1000", f"user-data-dir={tmp_path}"]
    flags += [f"disable-{feature}" for feature in disabled_features.split()]
    for flag in flags + ["no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    service = webdriver.ChromeService(shutil.which("chromedriver"))
    with webdriver.Chrome(options, service) as driver:
        yield driver


def query_elements(browser, selector, expression="e.innerText"):
    script = f"return [...document.querySelectorAll(arguments[0])].map((e) => {expression})"
    return browser.execute_script(script, selector)


@contextmanager
def serve_api(api):
    """Yield the page's URL. Hold `api.lock` to change the network; `api.is_down` fails requests."""
    api.lock, api.is_down = threading.Lock(), False

    def handle_request(environ, start_response):
        if api.is_down:
            start_response("502 Bad Gateway", [])
            return []
        with api.lock:
            return api.app(environ, start_response)

    logging.getLogger("werkzeug").setLevel(logging.WARNING)
    server = make_server("127.0.0.1", 0, handle_request, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    try:
        yield f"http://127.0.0.1:{server.port}/"
    finally:
        server.shutdown()


class Page:
    def __init__(self, browser):
        self.browser = browser

    def query_elements(self, selector, expression="e.innerText"):
        return query_elements(self.browser, selector, expression)

    def find_element(self, selector):
        return self.browser.find_element(By.CSS_SELECTOR, selector)

    def wait_for_text(self, selector, pattern):
        wait_until(
            lambda: re.search(pattern, "\n".join(self.query_elements(selector))),
            f"{pattern} in {selector}",
        )

    def tap_element(self, selector):
        actions = ActionBuilder(self.browser, mouse=PointerInput("touch", "finger"))
        self.browser.execute_script("arguments[0].scrollIntoView()", self.find_element(selector))
        actions.pointer_action.move_to(self.find_element(selector)).pointer_down().pointer_up()
        actions.perform()


def check_login(page):
    field = page.find_element("#token")
    wait_until(field.is_displayed, "the token prompt")
    assert page.query_elements("#login button") == ["Sign in"]
    assert not page.find_element("#login-error").is_displayed()
    field.send_keys("wrong\n")
    wait_until(page.find_element("#login-error").is_displayed, "the rejection of the token")
    assert page.query_elements("#map g") == []
    field.clear()
    field.send_keys(TOKEN + "\n")
    page.wait_for_text("#health", "Healthy")
    page.browser.get_log("browser")  # discards the 401 responses


def check_selection(page, url):
    for switch, title in (101, "Switch 101"), (2, "Switch 2"), (1, f"Pair 2 → {MARKUP}"):
        page.find_element(f'[data-switch="{switch}"] circle').click()
        page.wait_for_text("#details-title", title)
    assert page.browser.current_url == f"{url}#src=2&dst=1"
    page.browser.refresh()
    page.wait_for_text("#details-rows", f"2 → 101 → {MARKUP}")
    page.find_element("#clear").click()
    wait_until(lambda: not page.query_elements("#map .selected"), "the selection to clear")
    assert page.browser.current_url.rstrip("#") == url

    page.tap_element(f'[data-switch="{LARGE_DPID}"] circle')
    page.wait_for_text("#details", rf"(?s)Datapath id {LARGE_DPID}.*flow table 0 \(port\)")
    page.browser.execute_script("""document.querySelector('[data-switch="2"]').focus()""")
    ActionChains(page.browser).send_keys(Keys.ENTER).perform()
    page.wait_for_text("#details-rows", f"{LARGE_DPID} → 101 → 2")
    ActionChains(page.browser).send_keys(Keys.ESCAPE).perform()
    wait_until(lambda: not page.query_elements("#map .selected"), "the selection to clear")


def check_link_list(page):
    def get_capacities():
        return page.query_elements("#links td:nth-child(3)")

    page.find_element("#links input").send_keys("<img>")
    assert len(get_capacities()) == 6
    for expected in "9 Mb/s", "2 Mb/s":
        page.find_element("#links th:nth-child(3) button").click()
        assert get_capacities()[0] == expected
    page.find_element("#links input").send_keys(" 101")
    assert page.query_elements("#links td:first-child") == [
        f"{MARKUP}:1 → 101",
        f"101:1 → {MARKUP}",
    ]
    page.find_element("#links td button").send_keys(Keys.ENTER)
    page.wait_for_text("#details", r"(?s)Link <img>&amp;:1 → 101:1.*a probe arrived.*Mean")
    assert page.browser.switch_to.active_element.text == f"{MARKUP}:1 → 101"
    assert page.query_elements("#chart .mean", "e.getTotalLength()")[0] > 0


def check_large_fabric_layout(page):
    page.browser.execute_async_script("""
        const { NetworkMap } = await import("./static/map.js");
        const switches = Array.from({ length: 40 }, (_, id) =>
          ({ id, edge: id < 32, label: `dc1-${id < 32 ? "leaf" : "spine"}${id}` }));
        const getPeers = (a) => switches.filter((b) => a.edge !== b.edge);
        const links = switches.flatMap((a) => getPeers(a).map((b) =>
          ({ id: `${a.id}:${b.id}`, src: a.id, dst: b.id, dst_port: a.id, state: "up" })));
        const svg = document.getElementById("map").cloneNode();
        document.getElementById("map").replaceWith(svg);
        const selected = { switches: new Set(), links: new Set() };
        new NetworkMap(svg).drawTopology({ switches, links }, String, selected);
        arguments[0]();
    """)
    (frame,) = page.query_elements("#map", "e.getBoundingClientRect()")
    labels = page.query_elements("#map text", "e.getBoundingClientRect()")
    assert "dc1-leaf17" in page.query_elements("#map text", "e.textContent")
    assert all(frame["top"] <= box["top"] and box["bottom"] <= frame["bottom"] for box in labels)
    assert all(a["right"] <= b["left"] for a, b in itertools.pairwise(labels[:32]))


def test_page(browser, tmp_path, monkeypatch):
    monkeypatch.setenv("SPLITCTL_TOKEN", TOKEN)
    links = [*build_leaf_spine(2, 3), *((LARGE_DPID, spine) for spine in (101, 102, 103))]
    net = CountingNetwork(links, [1, 2, LARGE_DPID])
    net.switches[1].features = replace(FEATURES, name=MARKUP)
    capacities = [{"src": 1, "dst": 100 + n, "capacity": c} for n, c in enumerate([9, 5, 2], 1)]
    api = SimulatedApi(tmp_path, f"links: {capacities}", net)
    net.announce_ip(make_mac(1), "10.0.0.1")
    net.announce_ip(make_mac(2), "10.0.0.2")
    net.offered[1, 2] = 12
    net.run_for(12)
    api.recorder.record_sample(time.time() - 20)
    page = Page(browser)
    with serve_api(api) as url:
        browser.get(url)
        check_login(page)
        assert page.query_elements("#details-rows td:nth-child(2)") == ["9", "5", "2"]
        assert page.query_elements("#map", "e.dataset.layout") == ["tiers"]
        assert MARKUP in page.query_elements("#map text", "e.textContent")
        assert (
            len(
                set(
                    page.query_elements(
                        '[data-link="1:1"], [data-link="101:1"]', "e.getAttribute('stroke')"
                    )
                )
            )
            == 2
        )
        page.wait_for_text(
            "#figures", r"(?s)measured\s+7\d.\d%\s+<img>&amp;:\d -> 10\d.*link <img>"
        )
        page.wait_for_text("#events", f"{DATE} switch: 101 connected")
        page.wait_for_text("#ports", r"2:4\s+up\s+10\.0\.0\.2")
        check_selection(page, url)
        check_link_list(page)

        width = page.find_element("#map").size["width"]
        page.find_element("#zoom-in").click()
        assert page.find_element("#map").size["width"] > 1.5 * width
        page.find_element("#zoom-reset").click()
        assert page.find_element("#map").size["width"] == width

        with api.lock:
            net.set_link(net.get_port(LARGE_DPID, 103), False)
            net.port_rates["port_drops", (2, 4)] = 40
            net.run_for(6)
        page.find_element("#trace input").send_keys("10.0.0.1\t10.0.0.2\n")
        page.wait_for_text("#summary", "likely bottleneck: 2:4 -> host")
        page.wait_for_text("#health", f"(?s)Degraded.*103:3 - {LARGE_DPID}:3 is down since {DATE}")
        opacity = "getComputedStyle(e).opacity"
        assert page.query_elements("#map .down", opacity) == ["1", "1"]
        assert page.query_elements('[data-link="101:1"]', opacity) == ["0.2"]

        with api.lock:
            for spine in 101, 102:
                net.set_link(net.get_port(LARGE_DPID, spine), False)
            net.run_until_converged()
        page.wait_for_text("#health", "(?s)Critical.*network is split")
        assert page.query_elements("img") == []
        resources = browser.execute_script("return performance.getEntriesByType('resource')")
        assert resources and all(resource["name"].startswith(url) for resource in resources)
        assert [line for line in browser.get_log("browser") if url in line["message"]] == []

        api.is_down = True
        page.wait_for_text("#lost", f"No contact.*from {DATE}")
        assert page.query_elements("#health") == ["Health unknown"]
        api.is_down = False
        page.wait_for_text("#health", "Critical")
        assert not page.find_element("#lost").is_displayed()
        check_large_fabric_layout(page)
