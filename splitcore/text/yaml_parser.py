"""YAML as plain data with line numbers, built from PyYAML's nodes, with size and depth limits."""

import re
from collections.abc import Callable, Iterable
from typing import Any

import yaml

from splitcore.errors import InputError
from splitcore.text import limits
from splitcore.text.messages import quote_value

_DEPTH_ERROR = f"nested too deeply; the limit is {limits.DEPTH} levels"
_NO_BREAK_SPACES = "\xa0\u2007\u202f\u3000"
# Matches quoted text, which is preserved, or spaces that indent or adjoin YAML punctuation.
_SPACING = re.compile(
    rf"""(?<![^\s:,\[{{])("(?:[^"\\\n]|\\.){{0,1000}}"|'[^'\n]{{0,1000}}')"""
    rf"|(?:^|(?<=[:,\[{{])|(?<=\s-)|(?<=^-))[ {_NO_BREAK_SPACES}]+|[ "
    rf"{_NO_BREAK_SPACES}]{{1,8}}(?=$|[:,\]}}#])",
    re.MULTILINE,
)
# Each of these tokens precedes one value.
_VALUE_PREFIXES = ",", "[", "{", "- ", "-\n", ": ", ":\n"


class _Mapping(dict[str, Any]):
    """A YAML mapping, with its first line and the line of each key."""

    line: int
    lines: dict[str | int, int]


class _Sequence(list[Any]):
    """A YAML sequence, with its first line and the line of each item."""

    line: int
    lines: dict[str | int, int]


class _Loader(getattr(yaml, "CSafeLoader", yaml.SafeLoader)):  # type: ignore[misc]
    """Limits the depth in the composer's hooks, because libyaml's composer recurses in C."""

    depth = 0

    def descend_resolver(self, parent: yaml.Node, _: object) -> None:
        self.depth += 1
        if self.depth > limits.DEPTH + 1:
            raise yaml.MarkedYAMLError(problem=_DEPTH_ERROR, problem_mark=parent.start_mark)

    def ascend_resolver(self) -> None:
        self.depth -= 1


def load_yaml(text: str, name: str, parse_integer: Callable[[str], Any] = str) -> Any:
    """Return the single document in `text` as plain data. `name` is used in messages.

    Null is None, and an integer is `parse_integer` of its text. Other scalars stay strings, since
    YAML would parse `NO` as false and `1.10` as 1.1. Raises InputError for invalid syntax,
    duplicate keys, deep nesting and excessive alias expansion.
    """
    value_count, max_values = 0, min(limits.ELEMENTS, 100_000 + 10 * len(text))

    def convert_node(node: yaml.Node, depth: int) -> Any:
        nonlocal value_count
        value_count += 1 + isinstance(node, yaml.MappingNode) * len(node.value)
        if value_count > max_values:
            reason = f"too many values, aliases included; the limit is {max_values:,}"
            raise _make_error(name, node, reason)
        if isinstance(node, yaml.ScalarNode):
            if node.tag.endswith(":int") and 0 < len(node.value.strip()) <= 21:
                return parse_integer(node.value)
            return None if node.tag.endswith(":null") else node.value
        if depth > limits.DEPTH:
            raise _make_error(name, node, _DEPTH_ERROR)
        data: _Mapping | _Sequence
        if isinstance(node, yaml.SequenceNode):
            data = _Sequence([convert_node(item, depth + 1) for item in node.value])
            data.lines = dict(enumerate(map(_get_line, node.value)))
        else:
            data = _build_mapping([(k, convert_node(v, depth + 1)) for k, v in node.value], name)
        data.line = _get_line(node)
        return data

    root = _compose_document(text, name)
    return root and convert_node(root, 1)


def find_line(data: Any, key_path: Iterable[str | int]) -> int:
    """Return the line of the deepest part of `key_path` that exists in `load_yaml`'s `data`.

    Parts that match nothing are skipped. Keys match regardless of case, and "-" matches "_".
    """

    def normalize_key(key: object) -> str:
        return str(key).strip().lower().replace("-", "_")

    line = getattr(data, "line", 1)
    for part in key_path:
        lines = getattr(data, "lines", {})
        key = (
            part if part in lines else {normalize_key(k): k for k in lines}.get(normalize_key(part))
        )
        if key is not None:
            line, data = lines[key], data[key]
    return line


def _compose_document(text: str, name: str) -> yaml.Node | None:
    """Return the root node of the single document in `text`, or None if it is empty."""
    limits.check_limit(limits.YAML_CHARACTERS, len(text), "characters of YAML", name)
    # Counting tokens rejects an oversized document early; parsing up to the limit would be slow.
    key_count = text.count(": ") + text.count(":\n")
    value_count = max(2 * key_count, sum(map(text.count, _VALUE_PREFIXES)))
    limits.check_limit(limits.ELEMENTS, value_count, "keys and values", name)
    text = normalize_spaces(text)
    try:
        roots = (root for root in yaml.compose_all(text, _Loader) if root.value != "")
        root, second_root = next(roots, None), next(roots, None)
    except yaml.MarkedYAMLError as error:
        raise InputError(_format_syntax_error(error, text, name)) from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, text.find(chr(error.character))) + 1
        raise InputError(
            f"{name}, line {line}: YAML does not allow the character U+{error.character:04X}"
        ) from None
    except ValueError as error:
        raise InputError(f"{name}: not valid YAML: {error}") from None
    if second_root:
        raise _make_error(name, second_root, "a second document starts here; keep one in each file")
    return root


def normalize_spaces(text: str) -> str:
    """Replace no-break spaces between keys and values with ASCII spaces, in YAML or JSON."""
    if not any(space in text for space in _NO_BREAK_SPACES):
        return text
    return _SPACING.sub(lambda match: match[1] or " " * len(match[0]), text)


def _build_mapping(items: list[tuple[yaml.Node, Any]], name: str) -> _Mapping:
    """Build a mapping from key nodes and converted values, and apply its `<<` merge."""
    mapping = _Mapping()
    mapping.lines, explicit_lines = {}, dict[str, int]()
    for key, value in items:
        if not isinstance(key, yaml.ScalarNode):
            raise _make_error(name, key, "a key must be plain text")
        if line := explicit_lines.get(key.value):
            reason = f"the key {quote_value(key.value)} is repeated from line {line}"
            raise _make_error(name, key, reason)
        explicit_lines[key.value] = _get_line(key)
        if not key.tag.endswith(":merge"):
            mapping[key.value], mapping.lines[key.value] = value, explicit_lines[key.value]
            continue
        for merged in value if isinstance(value, list) else [value]:
            if not isinstance(merged, _Mapping):
                raise _make_error(name, key, f"<< takes a mapping, not {quote_value(merged)}")
            mapping.update({k: v for k, v in merged.items() if k not in mapping})
            mapping.lines = merged.lines | mapping.lines
    return mapping


def _get_line(node: yaml.Node) -> int:
    return node.start_mark.line + 1


def _make_error(name: str, node: yaml.Node, message: str) -> InputError:
    return InputError(f"{name}, line {_get_line(node)}: {message}")


def _format_syntax_error(error: yaml.MarkedYAMLError, text: str, name: str) -> str:
    lines = text.split("\n")
    line = min(error.problem_mark.line if error.problem_mark else 0, len(lines) - 1)
    message = f"{name}, line {line + 1}: not valid YAML: {error.problem}"
    if error.context and error.context_mark and error.context_mark.line != line:
        message += f" ({error.context} from line {error.context_mark.line + 1})"
    if lines[line].strip():
        message += f" in {quote_value(lines[line].strip())}"
    if any("\xa0" in near for near in lines[max(0, line - 1) : line + 1]):
        message += "; replace the no-break space (U+00A0) with a plain one"
    elif lines[line].lstrip(" ").startswith("\t"):
        message += "; indent with spaces, not tabs"
    return message
