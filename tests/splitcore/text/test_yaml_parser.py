import pytest

from splitcore.errors import InputError
from splitcore.text import limits
from splitcore.text.yaml_parser import find_line, load_yaml

EXPONENTIAL_ALIASES = "a0: &a0 [x, x]\n" + "".join(
    f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(50)
)
NESTED_ALIASES = "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(2000))


def test_scalars_stay_strings_and_merges_apply():
    text = "a: &x {b: 010, c: '2'}\nd:\n  - [no, ~, 1.10]\n  - {c: 3, <<: *x}\n---\n"
    assert load_yaml(text, "f") == {
        "a": {"b": "010", "c": "2"},
        "d": [["no", None, "1.10"], {"b": "010", "c": "3"}],
    }


@pytest.mark.parametrize(
    ("key_path", "expected_line"),
    [
        ((), 2),
        (("host_ports",), 3),
        (("host_ports", 1, "port"), 6),
        (("host_ports", 1, "missing"), 5),
        (("host_ports", 1, "union_tag", "vlans", 1), 9),
        (("p", 0), 2),
    ],
)
def test_find_line_returns_line_of_deepest_existing_key(key_path, expected_line):
    text = "#\np: 4\nHost-Ports:\n- {port: 1}\n- switch: 1\n  port: 2\n  vlans:\n  - 1\n  - 2\n"
    assert find_line(load_yaml(text, "f"), key_path) == expected_line


@pytest.mark.parametrize("text", ["", "# nothing\n", "---\n"])
def test_empty_document_returns_none(text):
    assert load_yaml(text, "f") is None


@pytest.mark.parametrize(
    ("text", "expected_error"),
    [
        ("a: 1\nb: 2\na: 3", "f, line 3: the key 'a' is repeated from line 1"),
        ("a:\n\tb: 1", "line 2.*not tabs"),
        ("a: 1\nb\xa0c", "no-break space"),
        ("a: [1\nb: 2", "not valid YAML"),
        ("a: 1\nb: \x07", r"line 2.*U\+0007"),
        ("a: 1\n---\nb: 2", "second document"),
        ("a: &x [*x]", "nested too deeply"),
        ("a: *x", "line 1.*undefined alias"),
        ("[a]: 1", "plain text"),
        pytest.param(EXPONENTIAL_ALIASES, "too many values", id="bomb"),
        pytest.param(NESTED_ALIASES, "nested too deeply", id="tower"),
        pytest.param("[" * 100_000, "nested too deeply|nesting depth", id="brackets"),
    ],
)
def test_invalid_yaml_raises_with_line(text, expected_error):
    with pytest.raises(InputError, match=expected_error):
        load_yaml(text, "f")


def test_oversized_document_is_rejected_before_parsing():
    with pytest.raises(InputError, match="too many keys and values"):
        load_yaml("]" + "a: 1\n" * 1_000_001, "f")


def test_no_break_space_next_to_punctuation_is_normalized():
    text = "a:_1\nb_:_\n__-_{c:_'x:_y',_d:_New_York}_\n"
    assert load_yaml(text.replace("_", "\xa0"), "f") == {
        "a": "1",
        "b": [{"c": "x:\xa0y", "d": "New\xa0York"}],
    }


@pytest.mark.parametrize(
    ("item", "size"),
    [("- a\n", 1), ("-\n", 1), ("- [a, b]\n", 3), ("- {a: b}\n", 3), ("- a: b\n  c: d\n", 5)],
)
def test_value_limit_is_exact(monkeypatch, item, size):
    monkeypatch.setattr(limits, "ELEMENTS", 1 + 600 * size)
    assert len(load_yaml(item * 600, "f")) == 600
    with pytest.raises(InputError, match="too many"):
        load_yaml(item * 601, "f")
