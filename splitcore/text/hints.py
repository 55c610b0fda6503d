"""User-supplied parsing options: field names, units and the decimal mark."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from splitcore.errors import InputError
from splitcore.text.headings import (
    FieldSynonyms,
    normalize_field_name,
    parse_heading,
    select_best_matches,
)
from splitcore.text.messages import log_note, quote_value
from splitcore.text.units import MEGABITS, RateUnit, require_unit


@dataclass(frozen=True)
class ParseHints:
    """`fields` maps a role to a column or attribute; `units` maps it to the unit of unitless
    numbers.

    `matched_roles` records the roles whose field was found, so that a misspelled name can be
    rejected.
    """

    decimal: str | None = None
    fields: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, RateUnit] = field(default_factory=dict)
    matched_roles: set[str] = field(default_factory=set)
    _overridden_roles: set[str] = field(default_factory=set)

    def find_explicit_fields(
        self, names: Sequence[str], fields: FieldSynonyms
    ) -> dict[str, list[int]]:
        """Return, by role, the indices in `names` of the fields that the user specified."""
        role_indices = {}
        for role, name in self.fields.items():
            if role in fields and (word := normalize_field_name(name)) and not name.isdecimal():
                exact_matches = [
                    index for index, text in enumerate(names) if normalize_field_name(text) == word
                ]
                role_indices[role] = exact_matches or [
                    index for index, t in enumerate(names) if parse_heading(t).word == word
                ]
        return {role: index for role, index in role_indices.items() if index}

    def match_roles(self, names: Sequence[str], fields: FieldSynonyms) -> dict[str, list[int]]:
        """Return, by role, the indices in `names` of the candidate fields."""
        role_indices = self.find_explicit_fields(names, fields)
        self.matched_roles.update(role_indices)
        assigned = {index for positions in role_indices.values() for index in positions}
        headings = {
            index: parse_heading(name) for index, name in enumerate(names) if index not in assigned
        }
        for role in fields:
            candidates = {
                index: head for index, head in headings.items() if head.get_role(fields) == role
            }
            if candidates and role not in role_indices and self.fields.get(role) != "":
                role_indices[role] = select_best_matches(role, candidates)
        return role_indices

    def resolve_unit(
        self, role: str, location: str, declared_unit: str = "", default: RateUnit = MEGABITS
    ) -> RateUnit:
        """Return the unit of unitless numbers: `declared_unit`, else the user's unit, else
        `default`.
        """
        user_unit = self.units.get(role)
        if not declared_unit:
            return user_unit or default
        try:
            unit = require_unit(declared_unit)
        except InputError as error:
            if user_unit:
                return user_unit
            raise InputError(f"{location}: {error}, or give --{role}-unit") from None
        if user_unit and user_unit != unit and role not in self._overridden_roles:
            self._overridden_roles.add(role)
            log_note(
                f"{location}: the unit {quote_value(declared_unit)} is stated here, "
                f"and outranks --{role}-unit"
            )
        return unit
