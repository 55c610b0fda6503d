import pytest

from splitcore import Demand, InputError, Link, Problem, solve
from splitcore.io.splits import PlanResolver, load_splits, read_splits

SWITCHES = {"a": 1, "A": 1, "b": 2, "c": 3, "d": 4}


def resolve_switch(node):
    if node not in SWITCHES:
        raise InputError(f"no {node}")
    return SWITCHES[node]


RESOLVER = PlanResolver(resolve_switch, lambda here, there, link: there)


def make_route(*paths, src="a", dst="d"):
    return {"src": src, "dst": dst, "paths": [{"nodes": [*n], "weight": w} for n, w in paths]}


def test_duplicate_paths_merge_and_unused_paths_are_dropped():
    split = make_route(("abd", 1), ("acd", 0), ("Ad", 1.0), ("abd", 2))
    splits = read_splits({"p": 4, "routes": [split, make_route(dst="x"), split]}, RESOLVER)
    assert splits == {(1, 4): (((2, 4), 3), ((4,), 1))}


@pytest.mark.parametrize(("method", "weights"), [("best", [12, 4]), ("ecmp", [1, 1])])
def test_saved_plan_is_accepted_for_any_method(method, weights):
    links = [Link(*ends, rate) for ends, rate in (("ab", 3), ("bd", 3), ("ac", 1), ("cd", 1))]
    plan = solve(Problem(tuple(links), (Demand("a", "d", 2),)), method=method, p=16)
    splits = dict(read_splits(plan.to_dict(), RESOLVER)[1, 4])
    assert sum(splits.values()) == sum(weights)
    assert list(splits.values()) == [path.weight for path in plan.routes[0].paths]


def test_load_splits_accepts_yaml(tmp_path):
    text = "p: 2\nroutes:\n- {src: a, dst: d, paths: [{nodes: [a, d], weight: 2}]}\n"
    (tmp_path / "plan.yaml").write_text(text)
    assert read_splits(load_splits(str(tmp_path / "plan.yaml")), RESOLVER) == {(1, 4): (((4,), 2),)}


@pytest.mark.parametrize(
    ("invalid_route", "message"),
    [
        (make_route(("abd", 3)), "its weights sum to 3, and p is 4"),
        (make_route(("abd", 2), ("abAd", 2)), r"paths\[1\]: it has a loop: it visits 'A' twice"),
        (make_route(("abc", 4)), "must run from the route's src to its dst"),
        (make_route(("", 4)), "must run from the route's src to its dst"),
        (make_route(("axd", 4)), "no x"),
        (make_route(("abd", 5), ("acd", -1)), "the weight must be a whole number from 0"),
        (make_route(("abd", 1.5), ("acd", 2.5)), "not 1.5"),
        (make_route(("abd", True)), "must be a whole number"),
        (make_route(("abd", float("nan"))), "must be a whole number"),
        (make_route(("acd", 4)), "an earlier route has a different split for this pair"),
        (make_route(("a", 4), dst="A"), "two different switches"),
        (make_route() | {"paths": 4}, "`paths` must be a list"),
        (make_route() | {"paths": [{"weight": 4}]}, "`nodes` is missing"),
        (
            make_route() | {"paths": [{"nodes": ["a", "d"], "links": [], "weight": 4}]},
            "one link between",
        ),
    ],
)
def test_invalid_route_error_names_route(invalid_route, message):
    with pytest.raises(InputError, match=rf"^routes\[1\], from 'a' to '[dA]': .*{message}"):
        read_splits({"p": 4, "routes": [make_route(("abd", 4)), invalid_route]}, RESOLVER)


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        ([], "needs `p` and a list of `routes`"),
        ({"plans": []}, "holds several plans"),
        ({"routes": []}, "p must be a whole number from 1 to 256, and is missing"),
        ({"p": 1000, "routes": []}, "not 1000"),
        ({"p": 4, "routes": []}, "no route with a path"),
        ({"p": 4, "routes": [7]}, r"routes\[0\]: expected an object"),
    ],
)
def test_invalid_plan_is_rejected(plan, message):
    with pytest.raises(InputError, match=message):
        read_splits(plan, RESOLVER)
