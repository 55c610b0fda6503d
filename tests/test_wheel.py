"""The wheel contains every package file, and works outside the checkout."""

import json
import os
import shutil
import socket
import subprocess
import sys
import sysconfig
import urllib.request
import zipfile
from pathlib import Path

import pytest

from mininet_scenarios.network.waiting import wait_until
from splitcore.search.slots import kernel

ROOT = Path(__file__).parents[1]
PACKAGES = ["splitcore", "controller_app", "mininet_scenarios"]
BUILD_ARTIFACTS = "__pycache__", "_moves_*"
BUILD_WHEEL = "from setuptools.build_meta import build_wheel; build_wheel('dist')"


def run_command(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def copy_project(directory, names):
    for name in names:
        shutil.copytree(
            ROOT / name, directory / name, ignore=shutil.ignore_patterns(*BUILD_ARTIFACTS)
        )
    for name in "setup.cfg", "setup.py", "pyproject.toml", "README.md", "LICENSE":
        shutil.copy(ROOT / name, directory)


def skip_without_compiler():
    if not (shutil.which("gcc") and Path(sysconfig.get_path("include"), "Python.h").exists()):
        pytest.skip("no C compiler")


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """A wheel built by way of the sdist, without Cython: the kernels take long to compile."""
    source, modules = tmp_path_factory.mktemp("source"), tmp_path_factory.mktemp("modules")
    copy_project(source, PACKAGES)
    (modules / "Cython.py").write_text("raise ModuleNotFoundError")
    environment = os.environ | {"PYTHONPATH": str(modules)}
    run_command(sys.executable, "-m", "build", "--no-isolation", cwd=source, env=environment)
    (built,) = source.glob("dist/*.whl")
    return built


@pytest.fixture(scope="module")
def installed(wheel, tmp_path_factory):
    """Options for a process that finds the wheel's commands and packages first."""
    site = tmp_path_factory.mktemp("site")
    pip_options = "--no-deps", "--no-index", "--no-compile", "--target", site
    run_command(sys.executable, "-m", "pip", "install", *pip_options, wheel)
    env = {"PYTHONPATH": str(site), "PATH": f"{site / 'bin'}:{os.environ['PATH']}"}
    options = {"env": os.environ | env, "cwd": tmp_path_factory.mktemp("elsewhere")}
    import_path = run_command(
        sys.executable, "-c", "import splitcore; print(splitcore.__file__)", **options
    )
    assert import_path.startswith(str(site))
    return options


def test_wheel_contains_exactly_the_package_files(wheel):
    files = (file for name in PACKAGES for file in (ROOT / name).rglob("*.*"))
    expected = {str(file.relative_to(ROOT)) for file in files if "__pycache__" not in file.parts}
    with zipfile.ZipFile(wheel) as archive:
        actual = {name for name in archive.namelist() if ".dist-info/" not in name}
    assert actual == {name for name in expected if "/_moves_" not in name}


def test_compiled_search_matches_pure_python(installed, capsys):
    skip_without_compiler()
    examples = ROOT / "examples"
    program = f"""if True:
        import splitcore
        from splitcore.search.slots.state import moves
        from splitcore.robust.failure_state import moves as failure_moves
        print(moves.__name__, failure_moves.__name__)
        problem = splitcore.load_problem("{examples}/fabric.yaml")
        plan = splitcore.solve(problem, p=5)
        print(plan.to_dict(), splitcore.solve(problem, previous=plan, gap=0.01).to_dict())
        print(splitcore.solve(problem, p=5, protect="links").to_dict())
        problem = splitcore.load_problem("topohub:sndlib/polska", default_capacity=500)
        for objective in "balance", "throughput", "fair":
            print(splitcore.solve(problem, objective=objective).to_dict())
    """
    exec(program, {})  # on the kernels that the checkout's install compiled
    module_names, *plans = capsys.readouterr().out.splitlines()
    assert module_names.count("._moves_") == 2, "run `python setup.py build_ext --inplace`"

    # After the source is edited, the stale compiled module must not be loaded.
    for package in kernel.KERNEL_PACKAGES:
        directory = Path(installed["env"]["PYTHONPATH"], *package.split("."))
        shutil.copy(kernel.load_kernel(package).__file__, directory)
        with (directory / "moves.py").open("a") as source:
            source.write("# edited\n")
    command = sys.executable, "-c", program
    edited = subprocess.run(command, capture_output=True, text=True, check=True, **installed)
    module_names = "splitcore.search.slots.moves splitcore.robust.moves"
    assert edited.stdout.splitlines() == [module_names, *plans]
    assert "runs uncompiled" in edited.stderr


@pytest.mark.parametrize("compiler", ["gcc", "false"])
def test_wheel_has_compiled_kernels_only_with_working_compiler(tmp_path, compiler):
    if compiler == "gcc":
        skip_without_compiler()
    copy_project(tmp_path, ["splitcore"])
    for source in tmp_path.rglob("moves.p*"):
        source.write_text("")  # An empty kernel compiles quickly, and its checksum is 0.
    run_command(sys.executable, "-c", BUILD_WHEEL, cwd=tmp_path, env=os.environ | {"CC": compiler})
    with zipfile.ZipFile(*tmp_path.glob("dist/*.whl")) as archive:
        assert "splitcore/search/slots/moves.py" in archive.namelist()
        compiled = {name.partition(".")[0] for name in archive.namelist() if "_moves_" in name}
    expected = {f"splitcore/{name}/_moves_00000000" for name in ("search/slots", "robust")}
    assert compiled == (expected if compiler == "gcc" else set())


def test_splitcore_and_splitlab_commands_run(installed):
    plan = run_command("splitcore", "plan", ROOT / "examples/two-paths.json", "--json", **installed)
    assert sum(path["weight"] for path in json.loads(plan)["routes"][0]["paths"]) == 16
    assert "asymmetric" in run_command("splitlab", "list", **installed)


def test_controller_serves_web_page(installed, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        listen, api = (f"127.0.0.1:{free.getsockname()[1]}" for free in (a, b))
    command = ["splitctl", "run", "--framework", "os-ken", "--listen", listen, "--api", api]
    opener, log = urllib.request.build_opener(urllib.request.ProxyHandler({})), tmp_path / "log"
    with (
        log.open("w") as output,
        subprocess.Popen([*command, "--state", "state"], stderr=output, **installed) as controller,
    ):
        try:
            wait_until(lambda: "the page and the API" in log.read_text(), "the controller")
            for path, text in ("", b"<h1>"), ("static/map.js", b"class NetworkMap"):
                with opener.open(f"http://{api}/{path}") as response:
                    assert text in response.read()
        finally:
            controller.terminate()
