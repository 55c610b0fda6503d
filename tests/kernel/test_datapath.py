"""What only the kernel datapath and netem can show. `scripts/test --kernel` runs these."""

import pytest

from mininet_scenarios.network.controller import Controller
from mininet_scenarios.network.fabric import Fabric
from mininet_scenarios.network.system import run_command
from mininet_scenarios.network.topology import build_leaf_spine
from tests.controller_app.live import checks
from tests.controller_app.live.test_splitting import build_ratio_config

pytestmark = [pytest.mark.live, pytest.mark.kernel]


def test_openflow_13_splits_tcp_and_udp_over_delayed_links():
    with (
        Controller(build_ratio_config((9, 5, 2))) as controller,
        Fabric(build_leaf_spine(2, 3), openflow=("1.3",)) as fabric,
    ):
        assert fabric.datapath == "kernel"
        for port in fabric.ports.values():
            delay = f"{10 * (max(port.switch, port.peer) - 100)}ms"
            run_command(
                "tc", "qdisc", "replace", "dev", port.interface, "root", "netem", "delay", delay
            )
        plan = controller.wait_for_convergence(fabric)
        assert checks.get_installed_weights(fabric, plan) == [9, 5, 2]
        assert not fabric.find_unreachable_pairs()
        for protocol in "tcp", "udp":
            shares = checks.measure_path_shares(fabric, plan, protocol=protocol)
            print(protocol, shares)
            assert checks.is_within_tolerance(shares, [9 / 16, 5 / 16, 2 / 16]), (protocol, shares)
        assert not controller.get("/api/v1/status")["warnings"]


def test_openflow_15_uses_dp_hash_and_splits_udp():
    with (
        Controller(build_ratio_config((9, 5, 2))) as controller,
        Fabric(build_leaf_spine(2, 3)) as fabric,
    ):
        plan = controller.wait_for_convergence(fabric)
        symmetric = f"selection_method=dp_hash,selection_method_param={1 << 32}"
        assert symmetric in fabric.run_ofctl("dump-groups", 1)
        assert checks.is_within_tolerance(
            checks.measure_path_shares(fabric, plan), [9 / 16, 5 / 16, 2 / 16]
        )
        assert "audit" not in checks.get_event_log(controller)
