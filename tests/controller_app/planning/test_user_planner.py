"""A user's planner, from the settings to the model switches."""

import pytest

from controller_app.config.configuration import load_settings
from controller_app.config.overrides import ApiOverrides, parse_overrides, serialize_overrides
from controller_app.model.jobs import SolveJob, UserCall
from controller_app.model.pins import PinHop
from controller_app.model.settings import ControllerSettings
from controller_app.planning.planners import select_planner
from controller_app.planning.solver_process import SolverProcess
from controller_app.planning.user_scheduler import UserPlanFinished
from splitcore import InputError, SplitcoreError
from splitcore.planner_spec import PlannerSpec
from tests.controller_app.simulator import SimulatedNetwork, build_leaf_spine

FIXED_SPLIT = "return {(1, 3): {(1, 101, 3): 0.9, (1, 102, 3): 0.1}}"


def write_planner(directory, statement):
    (directory / "mine.py").write_text(f"def plan(state):\n    {statement}\n")
    return PlannerSpec(str(directory / "mine.py"), "plan")


def start_network(planner, **settings):
    net = SimulatedNetwork(build_leaf_spine(3, 2), [1, 2, 3], planner=planner, **settings)
    solve = net.solver

    def run_job(job):
        if not job.user_call:
            return solve(job)
        try:
            return UserPlanFinished(select_planner(job)(job))
        except SplitcoreError as error:
            return UserPlanFinished(None, str(error))

    net.solver = run_job
    return net.start_network()


def get_status(net):
    return net.controller.replanner.user_planner.get_status(net.controller.settings)


def test_splits_are_installed_repaired_and_planned_around(tmp_path):
    net = start_network(write_planner(tmp_path, FIXED_SPLIT), demands={(1, 3): 8, (2, 3): 8})
    net.run_until(lambda: net.get_weights(2, 3).get(102, 0) >= 14)
    assert net.get_weights(1, 3) == {101: 15, 102: 1}  # Jefferson's rounding of 14.4:1.6
    assert net.controller.planner.last_completed.outcome.bound == pytest.approx(0.8)
    calls, solves = get_status(net).calls, net.controller.totals["solves"]
    net.run_for(5)
    assert (get_status(net).calls, net.controller.totals["solves"]) == (calls + 5, solves)

    net.set_link(net.get_port(1, 101), False)
    net.run_until(lambda: get_status(net).error)
    net.run_until_converged()
    assert "mine.py, line 1: path (1, 101, 3) needs a usable link" in get_status(net).error
    assert net.get_weights(1, 3).keys() == {102}
    assert not net.find_broken_pairs()
    net.set_link(net.get_port(1, 101), True)
    net.run_until(lambda: net.get_weights(1, 3) == {101: 15, 102: 1} and not get_status(net).error)


def test_failure_keeps_routes_and_omitted_pair_returns_to_solver(tmp_path):
    net = start_network(write_planner(tmp_path, FIXED_SPLIT), solver_timeout=0.3)
    for statement, message in [
        ("return state.demand", "line 2: AttributeError"),
        ("while True: pass", "line 2: PlannerTimeout"),
    ]:
        write_planner(tmp_path, statement)
        net.run_until(lambda message=message: message in (get_status(net).error or ""))
        assert net.get_weights(1, 3) == {101: 15, 102: 1}
    assert sum("the planner failed" in text for text in net.get_event_texts()) == 1
    write_planner(tmp_path, "return {}")
    net.update_settings(solver_timeout=30)
    net.run_until(lambda: net.get_weights(1, 3) == {101: 8, 102: 8})


def test_restart_changes_no_group_and_pin_overrides_planner(tmp_path):
    net = start_network(write_planner(tmp_path, FIXED_SPLIT))
    net.changes.clear()
    net.restart_controller()
    net.start_network()
    assert [change for _, change in net.changes if change.rule.key.kind == "group"] == []
    net.update_settings(pins={(1, 3): (((PinHop(1, None, 102), PinHop(102, None, 3)), 1),)})
    net.run_until(lambda: net.get_weights(1, 3) == {102: 1})
    net.update_settings(pins={}, planner=None)
    net.run_until(lambda: net.get_weights(1, 3) == {101: 8, 102: 8})


def test_worker_exit_is_reported(tmp_path):
    settings = ControllerSettings(planner=write_planner(tmp_path, "__import__('os')._exit(1)"))
    worker = SolverProcess()
    result = worker.solve_job(SolveJob({}, {}, {}, settings, user_call=UserCall({}, 0)))
    assert result == UserPlanFinished(None, "the planner process died; it is being replaced")


def test_only_configuration_names_planner(tmp_path):
    spec, file = write_planner(tmp_path, "pass"), tmp_path / "config.yaml"
    file.write_text("planner: mine.py:plan\nplanner_interval: 0.5\n")
    assert load_settings(file).planner == spec
    for text, message in [
        ("planner: mine.py", "expected FILE.py:FUNCTION"),
        ("planner: other.py:plan", "other.py: no such file"),
        ("planner: mine.py:plan\nmethod: ecmp", "method: ecmp"),
    ]:
        file.write_text(text)
        with pytest.raises(InputError, match=f"line 1: planner: .*{message}"):
            load_settings(file)
    # The state file and etcd hold the same document.
    state = serialize_overrides(ApiOverrides({"planner": str(spec)}))
    with pytest.raises(InputError, match="planner"):
        parse_overrides(state, "state")
