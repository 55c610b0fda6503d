"""The names that the user docs show, as lines of text. Module paths are internal.

Each release's lines are stored in its directory as `surface.txt`, and every later release must
produce them.
"""

import dataclasses
import inspect
import re

import controller_app.cli.main
import mininet_scenarios.cli
import splitcore.cli
from tests.commands import call_main

COMMANDS = {
    "splitcore": ["", "plan", "failures", "sweep", "bounds"],
    "controller_app": ["run", "status", "plan", "demand", "drain"],
    "mininet_scenarios": ["", "list", "run", "shell"],
}
MAIN_FUNCTIONS = {
    "splitcore": splitcore.cli.main,
    "controller_app": controller_app.cli.main.main,
    "mininet_scenarios": mininet_scenarios.cli.main,
}
DOCUMENTS = "status", "topology", "plan", "demands", "problem", "events", "settings"


def get_parameters(function):
    all_parameters = inspect.signature(function).parameters.values()
    return [parameter for parameter in all_parameters if parameter.kind != parameter.VAR_KEYWORD]


def describe_signature(name, function):
    for index, parameter in enumerate(get_parameters(function)):
        position = "keyword" if parameter.kind == parameter.KEYWORD_ONLY else index
        default = "" if parameter.default is parameter.empty else f" = {parameter.default!r}"
        yield f"{name}({position}: {parameter.name}{default})"
    yield (
        f"{name} needs "
        f"{sum(parameter.default is parameter.empty for parameter in get_parameters(function))}"
    )


def list_members(cls):
    yield from (f"{cls.__name__}.{field.name}" for field in dataclasses.fields(cls))
    yield from (f"{cls.__name__}.{name}" for name in dir(cls) if not name.startswith("_"))


def list_python_api():
    for name in splitcore.__all__:
        member = getattr(splitcore, name)
        yield f"from splitcore import {name}"
        if isinstance(member, type) and issubclass(member, Exception):
            yield from (f"{name} is a {base.__name__}" for base in member.__mro__[1:])
        else:
            yield from describe_signature(name, member)
        if dataclasses.is_dataclass(member):
            yield from list_members(member)
    problem = splitcore.Problem((splitcore.Link("a", "b", 1),), (splitcore.Demand("a", "b", 1),))
    for result in (
        splitcore.sweep(problem, [1]),
        splitcore.bounds(problem),
        splitcore.user_bounds(2, 4),
    ):
        yield from list_members(type(result))
    yield from list_json_keys("plan file", splitcore.solve(problem).to_dict())
    yield from list_json_keys(
        "plan file", splitcore.solve(problem, history=[problem] * 3).to_dict()
    )
    yield from list_json_keys("plan file", splitcore.solve(problem, protect="links").to_dict())
    yield from list_json_keys("problem file", problem.to_dict())


def run_command(package, *arguments):
    result = call_main(MAIN_FUNCTIONS[package], list(arguments))
    assert result.returncode == 0, result.stderr
    return result.stdout


def list_cli_flags():
    for package, commands in COMMANDS.items():
        for command in commands:
            text = run_command(package, *command.split(), "--help")
            for line in re.findall(r"^  (-.*?)(?:  |$)", text, re.M):
                words = re.findall(r"(?:^|, )(--?[\w-]+)", line)
                yield from (f"{package} {command} {word}" for word in words)
    for name in re.findall(r"^([a-z][\w-]+)  ", run_command("mininet_scenarios", "list"), re.M):
        yield f"scenario {name}"


def list_json_keys(prefix, value):
    if isinstance(value, dict):
        for key, inner in value.items():
            yield f"{prefix} {key}"
            yield from list_json_keys(f"{prefix} {key}", inner)
    elif isinstance(value, list):
        for inner in value:
            yield from list_json_keys(prefix, inner)


def list_http_api(api):
    for rule in api.app.url_map.iter_rules():
        yield from (f"{method} {re.sub('<.*?>', '*', rule.rule)}" for method in rule.methods)
    for name in DOCUMENTS:
        yield from list_json_keys(f"/api/v1/{name}", api.get_json(name))
    for name, labels in re.findall(r"^(\w+)(.*)", api.client.get("/metrics").text, re.M):
        yield f"metric {name}"
        yield from (f"metric {name} {label}" for label in re.findall(r'[{,](\w+)="', labels))
