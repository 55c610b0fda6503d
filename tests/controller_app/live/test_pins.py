"""A pinned split, measured with real packets."""

import json
import signal

import pytest

from controller_app.cli.main import main
from mininet_scenarios.network.controller import Controller
from mininet_scenarios.network.fabric import Fabric
from mininet_scenarios.network.topology import build_leaf_spine
from mininet_scenarios.network.waiting import wait_until
from tests.controller_app.live import checks
from tests.controller_app.live.test_page import browser, query_elements  # noqa: F401

pytestmark = pytest.mark.live


def test_pin_survives_cut_restore_and_restart(tmp_path, browser):  # noqa: F811
    paths = [{"nodes": ["s1", 101 + n, "s2"], "weight": w} for n, w in enumerate((3, 3, 10))]
    plan = {"p": 16, "routes": [{"src": "s1", "dst": "s2", "paths": paths}]}
    (tmp_path / "plan.json").write_text(json.dumps(plan))
    config = {"demands": [{"src": 1, "dst": 2, "rate": 5}]}
    with Controller(config) as controller, Fabric(build_leaf_spine(2, 4)) as fabric:

        def assert_split(*weights):
            wait_until(
                lambda: (
                    checks.get_planned_weights(controller.wait_for_confirmed_plan()) == [*weights]
                ),
                "the split",
            )
            plan = controller.wait_for_confirmed_plan()
            assert checks.get_installed_weights(fabric, plan) == [*weights]
            assert checks.is_within_tolerance(
                checks.measure_path_shares(fabric, plan), [w / 16 for w in weights]
            )

        controller.wait_for_convergence(fabric)
        assert main(["pin", str(tmp_path / "plan.json")]) == 0
        assert_split(3, 3, 10)
        fabric.cut_links(fabric.get_port(103, 2))
        assert_split(8, 8)
        wait_until(
            lambda: checks.find_warning(controller, "the pin of s1 -> s2"), "the pin's warning"
        )
        fabric.restore_links(fabric.get_port(103, 2))
        assert_split(3, 3, 10)
        controller.stop(signal.SIGKILL)
        fabric.clear_switches()
        controller.start()
        controller.wait_for_convergence(fabric)
        assert_split(3, 3, 10)

        browser.get(f"{controller.api}/#src=1&dst=2")
        wait_until(
            lambda: "Pinned to this split." in query_elements(browser, "#details")[0],
            "the page's mark",
        )
        assert "without pins" in query_elements(browser, "#figures")[0]
