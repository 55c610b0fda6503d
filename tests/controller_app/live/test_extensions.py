"""The example planner and the example app, with real switches and packets."""

from pathlib import Path

import pytest

from mininet_scenarios.network.controller import ApiResponseError, Controller
from mininet_scenarios.network.fabric import Fabric
from mininet_scenarios.network.topology import build_leaf_spine
from mininet_scenarios.network.waiting import wait_until

pytestmark = pytest.mark.live

EXAMPLES = Path(__file__).parents[3] / "examples"
# Calls every method of the interface when leaf 1 first has a route to leaf 2.
CLIENT_APP = """
from controller_app import northbound
from splitcore import InputError

class Client(northbound.App):
    done = False

    @northbound.set_ev_cls(northbound.EventPlanChanged)
    def handle_plan_change(self, event):
        if self.done or len(event.splits.get((1, 2), ())) < 2:
            return
        self.done, controller = True, northbound.get_controller()
        controller.declare_demand("s1", 2, 4)
        controller.declare_demand(2, 1, None)
        controller.withdraw_demand(2, 1)
        controller.add_drain(101)
        controller.remove_drain(101)
        controller.add_pin(1, 2, {(1, 101, 2): 1})
        controller.remove_pin(1, 2)
        controller.add_pin(2, 1, {(2, 101, 1): 1, (2, 102, 1): 3})
        try:
            controller.declare_demand(1, 2, -1)
        except InputError:
            assert controller.get_status()["switches"] == len(controller.get_topology()["switches"])
            assert controller.get_demands()["demands"] and controller.get_plan()["routes"]
            self.logger.info("client finished")
"""


@pytest.mark.parametrize("framework", ["ryu", "os-ken"])
def test_example_planner_and_app(framework, tmp_path):
    app = EXAMPLES / "flap_damping_app.py"
    assert len(app.read_text().splitlines()) < 30
    (tmp_path / "client_app.py").write_text(CLIENT_APP)
    arguments = [str(app), str(tmp_path / "client_app.py"), "--planner-interval", "0.5"]
    arguments += ["--planner", f"{EXAMPLES / 'online_planner.py'}:plan_splits"]
    links = [{"src": 1, "dst": 100 + n, "capacity": size} for n, size in ((1, 2), (2, 6))]
    with (
        Controller({"links": links}, framework=framework, arguments=arguments) as controller,
        Fabric(build_leaf_spine(2, 2)) as fabric,
    ):
        controller.wait_for_convergence(fabric)
        wait_until(lambda: "client finished" in controller.read_log(), "the app's calls")
        wait_until(
            lambda: (
                "new split for (2, 1): {(2, 101, 1): 1, (2, 102, 1): 3}" in controller.read_log()
            ),
            "the event for the pin",
        )
        calls = controller.get("/api/v1/status")["planner"]["calls"]
        wait_until(
            lambda: controller.get("/api/v1/status")["planner"]["calls"] > calls + 2, "more calls"
        )
        assert controller.get("/api/v1/status")["planner"]["error"] is None
        assert fabric.find_unreachable_pairs() == []
        with pytest.raises(ApiResponseError, match="planner"):
            controller.send_request("PATCH", "/api/v1/settings", {"planner": "os:getcwd"})

        port = fabric.get_port(1, 101)

        def get_link_state():
            links = controller.get("/api/v1/topology")["links"]
            return next(link["state"] for link in links if link["id"] == port.id)

        # The controller delays a link's return, so one framework suffices for the drain.
        for expected_state in ("up", "drained") if framework == "ryu" else ():
            event_count = controller.read_log().count("new split for (2, 1)")
            fabric.cut_links(port)
            wait_until(
                lambda n=event_count: controller.read_log().count("new split for (2, 1)") > n,
                "the event for the repair",
            )
            fabric.restore_links(port)
            wait_until(
                lambda n=event_count, state=expected_state: (
                    state == "drained"
                    or controller.read_log().count("new split for (2, 1)") > n + 1
                ),
                "the event for the restored link",
                60,
            )
            wait_until(lambda state=expected_state: get_link_state() == state, expected_state, 60)
        assert "Traceback" not in controller.read_log()
