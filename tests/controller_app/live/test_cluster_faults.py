"""Faults of a real etcd and of OpenFlow roles: a leader is elected, or each controller warns."""

import base64
import json
import random
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from mininet_scenarios.network.controller import ApiResponseError, Controller
from mininet_scenarios.network.fabric import Fabric
from mininet_scenarios.network.topology import build_leaf_spine
from mininet_scenarios.network.waiting import wait_until
from tests.controller_app.live import checks
from tests.controller_app.live.etcd import EtcdCluster
from tests.controller_app.live.test_standby import (
    STATE,
    get_declared_demands,
    get_role,
    get_warnings,
    get_write_error,
    take_master_role,
    wait_for_leader_and_standby,
)

pytestmark = pytest.mark.live
TIMEOUT = 20  # seconds, with a margin for a busy machine


def start_cluster_member(etcd, number=0, arguments=(), **cluster):
    config = {"cluster": {"etcd": etcd.endpoints, **cluster}}
    return Controller(
        config, number=number, arguments=arguments, env={"SPLITCTL_ETCD_PASSWORD": "secret"}
    )


def wait_for_leadership(controller):
    wait_until(lambda: get_role(controller) == "leader", "the controller to lead", 3 * TIMEOUT)


def wait_for_warning(controller, *substrings):
    return wait_until(
        lambda: checks.find_warning(controller, *substrings), f"a warning of {substrings}", TIMEOUT
    )


def encode_base64(text):
    return base64.b64encode(text.encode()).decode()


def add_user(etcd, name, permission):
    """Grant the user `name` a `permission` on the cluster's keys, and enable authentication."""
    keys = {"key": encode_base64("/splitcore/"), "range_end": encode_base64("/splitcore0")}
    etcd.post(0, "auth/role/add", {"name": name})
    for user in name, "root":
        # No retry: on a busy machine password hashing exceeds the timeout, and a retry hashes
        # again.
        etcd.try_post(0, "auth/user/add", {"name": user, "password": "secret"})
        etcd.post(0, "auth/user/get", {"name": user})
    for path, body in (
        ("role/grant", {"name": name, "perm": {"permType": permission, **keys}}),
        ("user/grant", {"user": name, "role": name}),
        ("role/add", {"name": "root"}),
        ("user/grant", {"user": "root", "role": "root"}),
        ("enable", {}),
    ):
        etcd.post(0, f"auth/{path}", body)


def test_etcd_out_of_space_warns_on_leader_and_standby():
    with EtcdCluster(1) as etcd:
        first, second = wait_for_leader_and_standby(
            [start_cluster_member(etcd), start_cluster_member(etcd, 1)]
        )
        header = etcd.post(0, "maintenance/status", {})["header"]
        alarm = {"memberID": header["member_id"], "alarm": "NOSPACE"}
        etcd.post(0, "maintenance/alarm", {"action": "ACTIVATE", **alarm})
        wait_for_warning(first, "database space exceeded", "alarm disarm", "changes are refused")
        wait_for_warning(second, "database space exceeded", "this cannot lead")
        assert "database space exceeded" in get_write_error(first)
        first.stop()
        etcd.post(0, "maintenance/alarm", {"action": "DEACTIVATE", **alarm})
        wait_for_leadership(second)
        wait_until(lambda: "etcd" not in get_warnings(second), "the warning to go", TIMEOUT)


def test_read_only_etcd_user_raises_warning():
    with EtcdCluster(1, arguments=["--bcrypt-cost=4"]) as etcd:
        add_user(etcd, "reader", "READ")
        wait_for_warning(
            start_cluster_member(etcd, user="reader"),
            "permission denied",
            "`user`",
            "this cannot lead",
        )


def test_login_slower_than_quarter_lease_succeeds():
    with EtcdCluster(1, arguments=["--bcrypt-cost=14"]) as etcd:  # about a second for each hash
        add_user(etcd, "writer", "READWRITE")
        wait_for_leadership(start_cluster_member(etcd, user="writer"))


def test_disabled_etcd_gateway_warning_names_option():
    with EtcdCluster(1, arguments=["--enable-grpc-gateway=false"]) as etcd:
        wait_for_warning(start_cluster_member(etcd), "404", "enable-grpc-gateway")


def test_100_000_demands_survive_leader_failover(tmp_path):
    rng = random.Random(0)
    switches = [rng.getrandbits(64) for _ in range(317)]
    rates = {(a, b): 1 + rng.random() for a in switches for b in switches if a != b}
    demands = [{"src": a, "dst": b, "rate": rate} for (a, b), rate in rates.items()]
    state_file = tmp_path / "state.json"
    state_file.write_text(json.dumps(json.loads(STATE) | {"demands": demands}))
    with EtcdCluster(1) as etcd:
        lease = 15  # On a busy machine, parsing this state takes longer than the default lease.
        first = start_cluster_member(etcd, arguments=["--state", str(state_file)], lease=lease)
        wait_for_leadership(first)
        second = start_cluster_member(etcd, 1, lease=lease)
        withdrawn = "/api/v1/demands/{}/{}".format(*rates.popitem()[0])

        def try_withdraw_demand():
            try:
                first.send_request("DELETE", withdrawn)
            except ApiResponseError as error:
                assert error.status == 503, error  # The leader has not read the state back yet.
                return False
            return True

        wait_until(try_withdraw_demand, "the demand to be withdrawn")
        first.stop(signal.SIGKILL)
        wait_for_leadership(second)
        assert len(rates) > 100_000
        assert get_declared_demands(second) == rates


def test_requests_blocked_on_etcd_do_not_block_health_check():
    def patch_p(p):
        with pytest.raises(ApiResponseError) as refused:
            controller.send_request("PATCH", "/api/v1/settings", {"p": p})
        return refused.value.status

    with EtcdCluster(1) as etcd, ThreadPoolExecutor(40) as pool:
        controller = start_cluster_member(etcd)
        wait_for_leadership(controller)
        etcd.members[0].send_signal(signal.SIGSTOP)
        changes = [pool.submit(patch_p, p) for p in range(1, 41)]
        wait_until(lambda: all(future.running() or future.done() for future in changes))
        time.sleep(0.3)  # Nothing shows that they have all reached the API.
        assert get_role(controller) == "leader"
        # So the health check did not wait for them.
        assert sum(future.running() for future in changes) >= 6
        assert {future.result() for future in changes} == {503}


def test_master_role_is_reclaimed_from_other_client():
    with EtcdCluster(1) as etcd, Fabric(build_leaf_spine(2, 2)) as fabric:
        controller = start_cluster_member(etcd)
        plan = controller.wait_for_convergence(fabric)
        traffic = checks.start_bidirectional_traffic(fabric, 0.5)
        take_master_role(fabric, 1, generation=10**6)
        expected_event = f"leads, in generation {10**6 + 1}"
        wait_until(
            lambda: expected_event in checks.get_event_log(controller),
            "the switch to be taken back",
            TIMEOUT,
        )
        assert "s1 was taken by another master" in checks.get_event_log(controller)
        controller.wait_for_confirmed_plan()
        checks.assert_lossless(traffic)
        fabric.cut_links(fabric.get_port(101, 2))
        wait_until(
            lambda: checks.get_installed_weights(fabric, plan) == [16], "a repair on that switch"
        )


def test_leader_without_switches_hands_over_to_connected_standby():
    with EtcdCluster(1) as etcd, Fabric(build_leaf_spine(2, 1), controller=None) as fabric:
        disconnected, connected = wait_for_leader_and_standby(
            [start_cluster_member(etcd), start_cluster_member(etcd, 1)]
        )
        fabric.set_controllers(connected.target)
        wait_for_leadership(connected)
        connected.wait_for_convergence(fabric)
        assert fabric.find_unreachable_pairs() == []
        assert "resigns as leader: it reaches 0 of the switches" in checks.get_event_log(
            disconnected
        )
        assert get_role(disconnected) == "standby"
