"""Resolves switch names in settings. An entry applies only while exactly one switch has the
name."""

from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any

from controller_app.model.names import SwitchName, SwitchNames
from controller_app.model.settings import ControllerSettings
from controller_app.model.warnings import Severity, StatusWarning, make_warning
from splitcore import InputError
from splitcore.text.messages import format_count


def extract_named_entries(settings: ControllerSettings) -> ControllerSettings:
    """Move the values that contain switch names to `named_entries`, so that other fields hold only
    ids.
    """
    field_values = {field.name: getattr(settings, field.name) for field in fields(settings)}
    named_entries = {key: value for key, value in field_values.items() if any(_iter_names(value))}
    return resolve_names(replace(settings, named_entries=named_entries), SwitchNames())


def resolve_names(settings: ControllerSettings, names: SwitchNames) -> ControllerSettings:
    """Return `settings` with the entries whose switch names resolve through `names` applied."""
    if not settings.named_entries:
        return settings
    resolved_fields = {
        key: _resolve_entries(value, names) for key, value in settings.named_entries.items()
    }
    if "demands" in resolved_fields:  # a name and an id may turn out to be one switch
        resolved_fields["demands"] = {
            p: rate for p, rate in resolved_fields["demands"].items() if p[0] != p[1]
        }
    resolved = replace(
        settings,
        **resolved_fields,
        unresolved_warnings=tuple(_get_unresolved_warnings(settings, names)),
    )
    try:
        return resolved.reapply_overrides(resolved) if resolved.reapply_overrides else resolved
    except InputError as error:
        warning = make_warning(
            "named_entries_conflict",
            Severity.DEGRADED,
            "entries with switch names contradict others, so not all of them apply: {error}",
            error=str(error),
        )
        return replace(settings, unresolved_warnings=(warning,))


def _get_unresolved_warnings(
    settings: ControllerSettings, names: SwitchNames
) -> Iterator[StatusWarning]:
    """Yield a warning for each key with entries that are left out."""
    for key, value in settings.named_entries.items():
        if missing := sorted(
            {name for name in _iter_names(value) if names.lookup_switch(name) is None}
        ):
            suffix = (
                f" (and so for {format_count(len(missing) - 1, 'more name')})"
                if missing[1:]
                else ""
            )
            yield (
                make_warning(
                    "switch_name_unresolved",
                    Severity.DEGRADED,
                    "an entry of {key} does not apply: {reason}",
                    key=key,
                    reason=names.explain_lookup_failure(missing[0]) + suffix,
                )
            )


def _iter_names(value: object) -> Iterator[SwitchName]:
    if isinstance(value, SwitchName):
        yield value
    elif isinstance(value, Mapping):
        yield from _iter_names(tuple(value.items()))
    elif isinstance(value, tuple | frozenset):
        for part in value:
            yield from _iter_names(part)
    elif is_dataclass(value):
        yield from _iter_names(vars(value))


def _resolve_entries(entries: Any, names: SwitchNames) -> Any:
    """Return a mapping, set or tuple without the entries whose names are not known."""
    items = entries.items() if isinstance(entries, Mapping) else entries
    resolvable = (
        e for e in items if all(names.lookup_switch(name) is not None for name in _iter_names(e))
    )
    return type(entries)(_replace_names_with_ids(entry, names) for entry in resolvable)


def _replace_names_with_ids(value: Any, names: SwitchNames) -> Any:
    if isinstance(value, SwitchName):
        return names.resolve_switch(value)
    if isinstance(value, tuple | frozenset):
        build = getattr(value, "_make", type(value))
        return build(_replace_names_with_ids(part, names) for part in value)
    if is_dataclass(value) and not isinstance(value, type):
        return replace(
            value, **{k: _replace_names_with_ids(part, names) for k, part in vars(value).items()}
        )
    return value
