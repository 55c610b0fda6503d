"""Each controller component modifies only its own state."""

import ast
from collections import defaultdict
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[2] / "controller_app"
MUTATORS = {"add", "append", "clear", "discard", "extend", "pop", "popleft", "remove", "update"}
MUTATORS |= {"insert", "popitem", "setdefault", "sort", "subtract"}
# Plain records that are declared apart from the one module that writes them.
RECORDS = {"topology/states.py": "topology/discovery.py"}
# Objects of libraries, whose attributes happen to be named as one of ours is.
LIBRARY_ATTRIBUTES = {"app.config", "message.buckets", "message.match", "apply.actions"}
LIBRARY_ATTRIBUTES |= {"datapath.xid"}


def is_self(node):
    return isinstance(node, ast.Name) and node.id in ("self", "cls")


def iter_declared_attributes(nodes):
    """Yield the attributes of a module's classes."""
    for node in nodes:
        if isinstance(node, ast.ClassDef):
            yield from (line.target.id for line in node.body if isinstance(line, ast.AnnAssign))
            yield from (line.name for line in node.body if isinstance(line, ast.FunctionDef))
        elif (
            isinstance(node, ast.Attribute) and is_self(node.value) and type(node.ctx) is ast.Store
        ):
            yield node.attr


def iter_external_writes(nodes):
    """Yield each attribute that is set, or whose collection is changed, on another object."""
    for node in nodes:
        if isinstance(node, ast.Call) and getattr(node.func, "attr", None) in MUTATORS:
            target = node.func.value
        elif isinstance(getattr(node, "ctx", None), ast.Store | ast.Del):
            target = node
        else:
            continue
        while isinstance(target, ast.Subscript):
            target = target.value
        if isinstance(target, ast.Attribute) and not is_self(target.value):
            yield target


def find_ownership_violations(sources):
    """Return the writes to attributes that another module declares.

    Names stand for types here. An object that is reached through `self.part` is taken for another
    module's whenever some other module declares the attribute. The frameworks' objects are exempt.
    """
    nodes_by_module = {name: list(ast.walk(ast.parse(text))) for name, text in sources.items()}
    owners = defaultdict(set)
    for name, nodes in nodes_by_module.items():
        for attribute in iter_declared_attributes(nodes):
            owners[attribute].add(RECORDS.get(name, name))
    violations = []
    for name, nodes in nodes_by_module.items():
        for target in iter_external_writes(nodes):
            if ast.unparse(target) in LIBRARY_ATTRIBUTES:
                continue
            is_component = isinstance(target.value, ast.Attribute)
            if owners[target.attr] - {name} and (is_component or name not in owners[target.attr]):
                violations.append(f"{name}:{target.lineno}: {ast.unparse(target)}")
    return violations


def test_no_module_writes_another_components_attribute():
    files = PACKAGE.rglob("*.py")
    sources = {file.relative_to(PACKAGE).as_posix(): file.read_text("utf-8") for file in files}
    assert find_ownership_violations(sources) == []


@pytest.mark.parametrize(
    "write",
    ["part.seen = 1", "part.seen |= x", "a, self.part.seen = x", "del p.seen[1]", "p.seen.clear()"],
)
def test_each_write_form_is_detected(write):
    owner = "class Part:\n    def __init__(self, other):\n        self.seen = other.seen = {}"
    assert len(find_ownership_violations({"owner.py": owner, "other.py": write})) == 1
