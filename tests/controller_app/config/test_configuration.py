import re
import subprocess
import sys
from pathlib import Path

import pytest

from controller_app.config.configuration import load_settings
from controller_app.config.manager import ConfigManager
from controller_app.config.schema import ConfigFile
from controller_app.model.messages import OperatorNotice, SettingsChanged
from controller_app.model.settings import ControllerSettings, LinkName, find_link_name
from controller_app.model.topology import Arc
from splitcore import InputError

SAMPLE = """\
# Zürich
p: 8
objective: balance
links:
  - {src: 1, dst: 101, capacity: 2.5 Gb/s}
demands:
  - {src: 1, dst: 2, rate: 12}
"""
EXPECTED = ControllerSettings(8, "balance", links={LinkName(1, 101): 2500}, demands={(1, 2): 12})


@pytest.fixture
def file(tmp_path):
    return tmp_path / "controller.yaml"


@pytest.mark.parametrize(
    "saved",
    [
        SAMPLE.encode(),
        SAMPLE.encode("utf-8-sig"),
        SAMPLE.replace("\n", "\r\n").encode("utf-16"),
        SAMPLE.encode("cp1252"),
        SAMPLE.replace("objective: balance", "Objective: Balance")
        .replace("src", "Source")
        .encode(),
        SAMPLE.replace("capacity: 2.5 Gb/s", 'bw: "2,5G"').encode(),
    ],
)
def test_config_is_independent_of_encoding_and_spelling(file, saved):
    file.write_bytes(saved)
    assert load_settings(file) == EXPECTED


@pytest.mark.parametrize("text", ["", "# nothing\n", "links:\ndemands: []\np:\n"])
def test_every_key_is_optional(file, text):
    file.write_text(text)
    assert load_settings(file) == ControllerSettings()


@pytest.mark.parametrize(
    ("written", "dpid"),
    [
        ("16", 16),
        ("010", 10),
        ("0x10", 16),
        ("0000000000000010", 16),
        ("00000000000001e5", 0x1E5),
        ("00:00:00:00:00:00:00:10", 16),
        ("18446744073709551615", 2**64 - 1),
    ],
)
def test_datapath_id_formats_are_parsed(file, written, dpid):
    file.write_text(f"demands:\n  - src: {written}\n    dst: 1\n")
    assert load_settings(file).demands == {(dpid, 1): None}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("p: 4\nobjetive: fair", "line 2: unknown key 'objetive'.*did you mean 'objective'"),
        ("p: 0", "line 1: p: '0' is not a whole number from 1 to 256"),
        ("p: 2.5", "line 1: p: '2.5'"),
        ("p: [4]", "line 1: p: one value"),
        ("p: 4\nP: 8", "line 2: the key 'p' is repeated"),
        ("- 4", "line 1: the configuration must be keys"),
        ("p: 4\n\tmethod: best", "line 2: not valid YAML"),
        ("links: 3", "line 1: links: a list"),
        ("links:\n- {src: 1, dst: 2}", "line 2: links: this entry has no capacity"),
        ("links:\n- {src: -1, dst: 2, capacity: 1}", "line 2: links: src: '-1' is not a datapath"),
        ("links:\n- {src: 1, dst: 2, capacity: 0}", "line 2: links: capacity: .*drain it"),
        ("links:\n- {src: 1, dst: 2, capacity: 2,5}", "line 2: .*comma in quotes"),
        ("demands:\n- {src: 1, dst: 2, rate: .nan}", "line 2: demands: rate: .*not a finite"),
        ("demands:\n- {src: 1, dst: 0x1}", "line 2: demands: src and dst are both 1"),
        ("demands:\n- {src: 1, dst: 2}\n- {src: 1, dst: 2}", "line 3: .*declared twice"),
        ("demands:\n- {src: 1, dst: 2}\nobjective: balance", "line 3: objective: .*1 -> 2"),
        ("objective: fair\nmethod: exact", "line 2: method: exact"),
        ("links:\n- src: 1\n  dst: 2\n  BW: 0", "line 4: links: capacity: "),
        ("labels: 1\np: 0", "line 1: labels: "),
        ("groups: 9-3", "line 1: groups: '9-3' is not a range"),
        ("api: 8653", "line 1: api: '8653' is not an IP address and a port"),
    ],
)
def test_invalid_config_error_names_line_and_key(file, text, message):
    file.write_text(text)
    with pytest.raises(InputError, match=f"controller.yaml, {message}"):
        load_settings(file)


def test_reference_lists_every_key():
    reference_page = (Path(__file__).parents[3] / "docs/reference/configuration.md").read_text()
    documented_keys = set(re.findall(r"^\| `(\w+)`", reference_page, re.M))
    assert documented_keys == set(ConfigFile.model_fields)


def test_most_specific_link_name_wins():
    names = [LinkName(1, 2), LinkName(2, 1), LinkName(2, 1, port=7)]
    assert find_link_name(Arc(1, 3, 2, 7), names) == LinkName(2, 1, 7)
    assert find_link_name(Arc(2, 8, 1, 4), names) == LinkName(2, 1)
    assert find_link_name(Arc(2, 8, 1, 4), names[:1]) == LinkName(1, 2)
    assert find_link_name(Arc(1, 5, 3, 7), names) is None


@pytest.mark.parametrize("text", ["", "[]", '{"format": 2}', '{"format": 1}', "[" * 9999])
def test_corrupt_or_newer_state_file_is_reported_and_preserved(file, text):
    file.write_text("")
    file.with_suffix(".state.json").write_text(text)
    with pytest.raises(InputError, match=r"controller\.state\.json"):
        ConfigManager(str(file))
    assert file.with_suffix(".state.json").read_text() == text


@pytest.mark.parametrize("bad", ["p: zero", "p: 2\nfirst_table: 9"])
def test_reload_is_atomic_and_flags_override_file(file, bad):
    file.write_text("p: 8\nmethod: paper")
    config_manager, posted = ConfigManager(str(file), {"method": "wcmp"}), []
    config_manager.post_event = posted.append
    file.write_text(bad)
    config_manager.reload_config()
    assert (config_manager.settings.p, [type(event) for event in posted]) == (8, [OperatorNotice])
    file.write_text("p: 4\nmethod: paper")
    config_manager.reload_config()
    assert isinstance(posted[1], SettingsChanged)
    assert (posted[1].settings.p, posted[1].settings.method) == (4, "wcmp")


def test_client_commands_and_solver_process_do_not_import_pydantic():
    modules = "cli.commands", "config.overrides", "planning.solver_process"
    imports = "; ".join(f"import controller_app.{name}" for name in modules)
    code = f"import sys; {imports}; sys.exit('pydantic' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
