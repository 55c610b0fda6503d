"""Checks the requirements of `model.pipeline` against a switch's advertised table features.

A property that is omitted or empty is assumed to be supported. Later OpenFlow errors correct that
assumption.
"""

import struct
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from controller_app.model.messages import SwitchFeatures
from controller_app.model.pipeline import (
    ROUTING_REQUIREMENTS,
    STAGES,
    START_PATH,
    PipelineStage,
    PipelineTable,
)
from controller_app.model.rules import OPENFLOW_ACTIONS, GroupEntry, GroupType, RuleChange, RuleKey
from controller_app.model.warnings import Severity, StatusWarning, make_warning
from controller_app.openflow.decoder import Replies
from controller_app.openflow.encoder import ALL_BITS, METADATA_MASK, V15
from controller_app.openflow.readback import iter_records, iter_tlvs, read_uint
from splitcore.dataplane.hash_table import next_power_of_two

# table id, metadata_match, metadata_write, max_entries
_TABLE_FEATURES_HEADER = struct.Struct("!2xB37xQQ4xI")
_OXM_CLASS_BASIC = 0x8000  # OFPXMC_OPENFLOW_BASIC
_OXM_CLASS_EXPERIMENTER = 0xFFFF  # OFPXMC_EXPERIMENTER, whose OXM ids are 8 bytes instead of 4


@dataclass
class SwitchCapabilities:
    """`missing_features` make the pipeline unusable. The switch is used despite `limitations`."""

    missing_features: list[str] = field(default_factory=list)
    limitations: list[str] = field(default_factory=list)
    metadata_mask: int = ALL_BITS
    groups: bool = True  # whether its flow entries support the group action
    weights: bool = True
    group_size: int | None = None
    meters: bool = True
    packet_meters: bool = True
    bit_meters: bool = True
    meter_bursts: bool = True
    failover: bool = True  # whether it supports everything that fast reroute needs
    max_flows: tuple[int, ...] = ()
    missing_routing_features: list[str] = field(default_factory=list)

    def restrict_features(self, features: SwitchFeatures) -> SwitchFeatures:
        """Return `features` without those that the pipeline's tables do not support."""
        return replace(
            features,
            max_groups=features.max_groups if self.groups else 0,
            max_flows=self.max_flows,
            supports_weights=self.weights,
            max_group_buckets=self.group_size,
            max_meter_id=features.max_meter_id if self.meters else 0,
            packet_meters=self.packet_meters,
            bit_meters=self.bit_meters,
            meter_bursts=self.meter_bursts,
            supports_failover=self.failover,
            missing_routing_features=tuple(self.missing_routing_features),
        )

    def update_from_errors(
        self, changes: Iterable[RuleChange], errors: Mapping[RuleKey, str]
    ) -> bool:
        """Update the capabilities from rejected SELECT groups. Return True if they changed.

        No feature advertises the maximum bucket count of a group. When a group with replicated
        weight-1 buckets is rejected, `group_size` drops to the next lower power of two.
        """
        before = self.weights, self.group_size
        for _, rule in changes if errors else ():
            if not isinstance(rule, GroupEntry) or rule.type != GroupType.SELECT:
                continue
            reason = errors.get(rule.key, "")
            size = len(rule.buckets)
            if "WEIGHT_UNSUPPORTED" in reason:
                self.weights = False
            elif "OUT_OF_BUCKETS" in reason and size > len(set(rule.buckets)):
                self.group_size = min(self.group_size or size, next_power_of_two(size) // 2)
        return (self.weights, self.group_size) != before


class _TableFeatures:
    """One table's features."""

    def __init__(self, ofp: Any, record: bytes) -> None:
        self._ofp = ofp
        header = _TABLE_FEATURES_HEADER.unpack_from(record)
        _, self.metadata_match, self.metadata_write, self.max_entries = header
        self._properties = {
            kind: data for kind, data in iter_tlvs(record[_TABLE_FEATURES_HEADER.size :]) if data
        }

    def _iter_ids(self, kind: int) -> Iterator[bytes]:
        data = self._properties[kind]
        start = 0
        while start + 4 <= len(data):
            yield data[start : start + 4]
            if kind in (self._ofp.OFPTFPT_INSTRUCTIONS, self._ofp.OFPTFPT_APPLY_ACTIONS):
                start += max(4, read_uint(data, start + 2, 2))
            else:
                start += 8 if read_uint(data, start, 2) == _OXM_CLASS_EXPERIMENTER else 4

    def has_id(self, kind: int, code: int) -> bool:
        """Return True if property `kind` lists the instruction or action `code`, or is absent."""
        return kind not in self._properties or any(
            read_uint(i, 0, 2) == code for i in self._iter_ids(kind)
        )

    def has_field(self, kind: int, name: str, masked: bool = False) -> bool:
        """Return True if field `name` can be matched or set, with a mask if `masked`."""
        if masked and kind in self._properties:
            # Many switches advertise no masks.
            masked = any(i[2] & 1 for i in self._iter_ids(kind))
        code = getattr(self._ofp, f"OFPXMT_OFB_{name.upper()}")
        return kind not in self._properties or any(
            read_uint(i, 0, 2) == _OXM_CLASS_BASIC and i[2] >> 1 == code and i[2] & 1 >= masked
            for i in self._iter_ids(kind)
        )

    def can_goto_table(self, table: int) -> bool:
        """Return True if `table` is a valid goto_table target from this table."""
        return table in self._properties.get(self._ofp.OFPTFPT_NEXT_TABLES, bytes([table]))

    def can_meter(self) -> bool:
        """Return True if meters are supported. Under 1.5, Open vSwitch does not list the action."""
        ofp = self._ofp
        return ofp.OFP_VERSION >= V15 or self.has_id(ofp.OFPTFPT_INSTRUCTIONS, ofp.OFPIT_METER)


def _get_action_code(ofp: Any, kind: str) -> int:
    return int(getattr(ofp, f"OFPAT_{OPENFLOW_ACTIONS[kind]}"))


def parse_capabilities(
    ofp: Any, tables: bytes, replies: Replies, first_table: int
) -> SwitchCapabilities:
    """Derive a switch's capabilities from its table, group and meter features."""
    try:
        capabilities = _parse_table_features(ofp, tables, first_table)
    except ValueError, struct.error:
        capabilities = SwitchCapabilities()
    for advertised in replies["MeterFeatures"]:
        if advertised.capabilities & (ofp.OFPMF_KBPS | ofp.OFPMF_PKTPS):
            capabilities.packet_meters = bool(advertised.capabilities & ofp.OFPMF_PKTPS)
            capabilities.bit_meters = bool(advertised.capabilities & ofp.OFPMF_KBPS)
            capabilities.meter_bursts = bool(advertised.capabilities & ofp.OFPMF_BURST)
        if advertised.max_meter and not capabilities.meters:
            capabilities.limitations.append(
                "meters in our tables, so none is used; for `enforce_rates` and to find silent"
                " hosts, choose another `first_table`"
            )
    for advertised in (each for each in replies["GroupFeatures"] if each.types):
        actions = advertised.actions[ofp.OFPGT_SELECT] or ALL_BITS
        capabilities.groups &= bool(advertised.types >> ofp.OFPGT_SELECT & 1)
        capabilities.groups &= all(
            actions >> _get_action_code(ofp, kind) & 1 for kind in START_PATH
        )
        capabilities.weights = bool(advertised.capabilities & ofp.OFPGFC_SELECT_WEIGHT)
        capabilities.failover &= _supports_fast_failover(ofp, advertised)
        if capabilities.groups and not advertised.capabilities & ofp.OFPGFC_SELECT_LIVENESS:
            capabilities.limitations.append(
                "bucket liveness, so only a controller repairs a failure; keep one running, or"
                " add a standby"
            )
    if not capabilities.groups:
        capabilities.limitations.append(
            "SELECT groups that push a VLAN tag, so its own pairs use one path; put hosts that"
            " need a split on another switch"
        )
    return capabilities


def _supports_fast_failover(ofp: Any, advertised: Any) -> bool:
    """Return True if FAST_FAILOVER groups can rewrite a label and can be chained to."""
    actions = advertised.actions[ofp.OFPGT_FF] or ALL_BITS
    return bool(
        advertised.types >> ofp.OFPGT_FF & 1
        and advertised.capabilities & ofp.OFPGFC_CHAINING
        and all(actions >> _get_action_code(ofp, kind) & 1 for kind in ("label", "output"))
    )


def _supports_backup_rules(ofp: Any, advertised: _TableFeatures, stage: PipelineStage) -> bool:
    uses_groups = advertised.has_id(ofp.OFPTFPT_APPLY_ACTIONS, ofp.OFPAT_GROUP)
    matches = (advertised.has_field(ofp.OFPTFPT_MATCH, name) for name in stage.backup_matches)
    return (uses_groups or not stage.failover) and all(matches)


def _parse_table_features(ofp: Any, data: bytes, first_table: int) -> SwitchCapabilities:
    if not data:
        return SwitchCapabilities()
    tables = {
        PipelineTable(record[2] - first_table): _TableFeatures(ofp, record)
        for record in iter_records(data)
        if 0 <= record[2] - first_table < len(PipelineTable)
    }
    if absent := [str(first_table + table) for table in PipelineTable if table not in tables]:
        return SwitchCapabilities([f"table {', '.join(absent)}"])
    mask = ALL_BITS
    # Each maps a missing feature to the ids of the tables that lack it.
    missing_required = defaultdict(list)
    missing_masks = defaultdict(list)
    missing_optional = defaultdict(list)
    for table, advertised in tables.items():
        stage = STAGES[table]
        for feature in _find_missing_features(ofp, advertised, stage, first_table):
            missing_required[feature].append(first_table + table)
        for name in stage.masks:
            if not advertised.has_field(ofp.OFPTFPT_MATCH, name, masked=True):
                missing_masks[f"a masked match on {name}"].append(first_table + table)
        for name in stage.optional_matches:
            if not advertised.has_field(ofp.OFPTFPT_MATCH, name):
                missing_optional[f"a match on {name}"].append(first_table + table)
        mask &= advertised.metadata_write if stage.writes_metadata else ALL_BITS
    missing_routing = defaultdict(list)
    for stage in ROUTING_REQUIREMENTS:
        for feature in _find_missing_features(ofp, tables[stage.table], stage, first_table):
            missing_routing[feature].append(first_table + stage.table)
    limitations = [
        f"{feature}, so if it refuses rules, choose another table profile"
        for feature in _format_missing_features(missing_masks)
    ]
    limitations += [
        f"{feature}, so keep VLANs and bonds off it"
        for feature in _format_missing_features(missing_optional)
    ]
    with_groups = [advertised for table, advertised in tables.items() if STAGES[table].groups]
    with_meters = [advertised for table, advertised in tables.items() if STAGES[table].meters]
    return SwitchCapabilities(
        missing_features=_format_missing_features(missing_required),
        limitations=limitations,
        max_flows=tuple(tables[table].max_entries for table in PipelineTable),
        missing_routing_features=_format_missing_features(missing_routing),
        metadata_mask=mask if mask & METADATA_MASK == METADATA_MASK else METADATA_MASK,
        groups=all(t.has_id(ofp.OFPTFPT_APPLY_ACTIONS, ofp.OFPAT_GROUP) for t in with_groups),
        meters=all(t.can_meter() for t in with_meters),
        failover=all(_supports_backup_rules(ofp, t, STAGES[table]) for table, t in tables.items()),
    )


def _format_missing_features(tables_by_feature: Mapping[str, list[int]]) -> list[str]:
    return [
        f"{feature} in table {', '.join(map(str, tables))}"
        for feature, tables in tables_by_feature.items()
    ]


def _find_missing_features(
    ofp: Any, advertised: _TableFeatures, stage: PipelineStage, first_table: int
) -> Iterator[str]:
    for name in stage.matches:
        if not advertised.has_field(ofp.OFPTFPT_MATCH, name):
            yield f"a match on {name}"
    instructions = {
        "APPLY_ACTIONS": stage.actions,
        "GOTO_TABLE": stage.goto,
        "WRITE_METADATA": stage.writes_metadata,
    }
    for name, needed in instructions.items():
        if needed and not advertised.has_id(
            ofp.OFPTFPT_INSTRUCTIONS, getattr(ofp, f"OFPIT_{name}")
        ):
            yield f"the instruction {name.lower()}"
    for kind in stage.actions:
        if not advertised.has_id(ofp.OFPTFPT_APPLY_ACTIONS, _get_action_code(ofp, kind)):
            yield f"the action {OPENFLOW_ACTIONS[kind].lower()}"
    for name in ("vlan_vid",) * ("label" in stage.actions) + stage.set_fields:
        if not advertised.has_field(ofp.OFPTFPT_APPLY_SETFIELD, name):
            yield f"set_field on {name}"
    for table in stage.goto:
        if not advertised.can_goto_table(first_table + table):
            yield f"a way to table {first_table + table}"
    bits = advertised.metadata_write if stage.writes_metadata else ALL_BITS
    bits &= advertised.metadata_match if "metadata" in stage.matches else ALL_BITS
    if bits & METADATA_MASK != METADATA_MASK:
        yield f"{METADATA_MASK.bit_length()} bits of metadata"


def get_capability_warnings(
    capabilities: SwitchCapabilities, switch: int | str, used: bool
) -> Iterator[StatusWarning]:
    """Yield the warnings about `switch`. `used` is False if no rules are installed on it."""
    if capabilities.missing_features:
        consequence = (
            "so expect it to refuse rules"
            if used
            else "so nothing is installed on it; choose another table profile on the switch or"
            " another `first_table`, or set `check_tables: false` if it understates what it can do"
        )
        yield make_warning(
            "features_missing",
            # A switch may understate its features. If it does refuse rules, that is critical.
            Severity.NOTICE if used else Severity.CRITICAL,
            "switch {subjects} lacks {features}, {consequence}",
            [switch],
            features="; ".join(capabilities.missing_features),
            consequence=consequence,
        )
    yield from (
        make_warning(
            "features_limited",
            Severity.NOTICE,
            "switch {subjects} lacks {limitation}",
            [switch],
            limitation=limit,
        )
        for limit in capabilities.limitations
    )
