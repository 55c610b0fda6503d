"""Warnings are deduplicated and actionable."""

import pickle
from dataclasses import replace

import splitcore
from controller_app.model.names import SwitchNames
from controller_app.model.topology import SwitchPort
from controller_app.model.warnings import Severity, make_warning, merge_warnings
from controller_app.planning.solving import solve_job
from controller_app.planning.translation import build_job_problem
from tests.controller_app.simulator import SimulatedNetwork, build_leaf_spine


def test_identical_warnings_are_merged_across_switches_and_ports():
    def make_lack_warning(subject, feature):
        return make_warning(
            "lack", Severity.NOTICE, "{subjects} lacks {feature}", [subject], feature=feature
        )

    warnings = [make_lack_warning(switch, "meters") for switch in (1, 2, 2, 3, 4, 5)]
    warnings += [make_lack_warning(SwitchPort(n, 4), "{speed}") for n in (1, 2)]
    warnings += [make_lack_warning("a (datapath id 8)", "groups")]
    names = SwitchNames({2: "leaf"})
    assert [names.substitute_names(w.format_text()) for w in merge_warnings(warnings)] == [
        "1, leaf, 3 and 2 more lacks meters",
        "1:4, leaf:4 lacks {speed}",
        "a (datapath id 8) lacks groups",
    ]


def test_plan_warning_is_a_string_that_keeps_its_code_when_pickled():
    problem = splitcore.Problem((splitcore.Link(1, 2, 1),), (splitcore.Demand(1, 2, 0),))
    plan = pickle.loads(pickle.dumps(splitcore.solve(problem)))
    assert plan.warnings == ("demands of rate 0 get a route but no traffic: 1 to 2",)
    assert (plan.warnings[0].code, plan.warnings[0].subjects) == ("zero_rate", ((1, 2),))
    assert type(plan.to_dict()["warnings"][0]) is str


def test_idle_or_unroutable_pairs_raise_no_solver_warning():
    net = SimulatedNetwork(build_leaf_spine(3, 2), [1, 2, 3]).start_network()
    job = net.controller.planner.last_completed.job
    capacity = {arc: size for arc, size in job.capacity.items() if 3 not in (arc.src, arc.dst)}
    job = replace(job, capacity=capacity, demands={(1, 2): 0.5, (2, 1): 0.0, (1, 3): 1.0})
    assert len(splitcore.solve(build_job_problem(job)).warnings) == 2
    assert solve_job(replace(job, forced=True)).warnings == ()
    assert solve_job(replace(job, forced=False)).warnings == ()
