"""The compiler stage interface. A stage turns the intent into some of one switch's rules."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from controller_app.compiler.intent import IngressRoutes, RoutingIntent
from controller_app.compiler.pairs import PairRuleBuilder
from controller_app.model.messages import SwitchFeatures
from controller_app.model.rules import Rule, RuleKey
from controller_app.model.topology import AttachmentPoint, HostAddress, PortRoles
from controller_app.model.warnings import StatusWarning


@dataclass
class SwitchContext:
    """The inputs of one compilation of one switch, and the outputs that are not rules."""

    switch: int
    features: SwitchFeatures
    intent: RoutingIntent
    hosts: Mapping[HostAddress, AttachmentPoint]
    pairs: PairRuleBuilder  # allocates meter ids, and gives the instructions that reach a switch
    ingress: IngressRoutes | None  # None on a transit switch
    rules: dict[RuleKey, Rule] = field(default_factory=dict)  # those compiled so far
    # The keys of the rules that select a path, by target switch, or a tree, under `switch`. These
    # rules are repaired first after a link failure, and get backups.
    ingress_rule_keys: dict[int, list[RuleKey]] = field(default_factory=dict)
    ungrouped_pair_count: int = 0  # pairs that get a group only after optional groups are deleted
    warnings: list[StatusWarning] = field(default_factory=list)

    @property
    def roles(self) -> PortRoles:
        """The roles of the switch's ports."""
        return self.intent.topology.roles[self.switch]

    def add_rules(self, rules: Iterable[Rule]) -> None:
        """Add one stage's `rules`. They appear in `self.rules` only after the last is built."""
        self.rules |= {rule.key: rule for rule in rules}

    def add_warnings(self, *warnings: StatusWarning) -> None:
        """Add `warnings` to those of the switch."""
        self.warnings += warnings

    def set_ingress_rule_keys(self, target: int, keys: list[RuleKey]) -> None:
        """Set the `keys` of the rules that select a path to `target`."""
        self.ingress_rule_keys[target] = keys

    def count_ungrouped_pair(self) -> None:
        """Increment `ungrouped_pair_count`."""
        self.ungrouped_pair_count += 1


class CompilerStage:
    """A feature's part of the compiler. `RuleCompiler` runs its stages in order."""

    def compile_rules(self, context: SwitchContext) -> Iterable[Rule]:
        """Return the stage's rules. Each replaces an earlier stage's rule with the same key."""
        raise NotImplementedError

    def rewrite_rules(self, switch: int, rules: dict[RuleKey, Rule]) -> dict[RuleKey, Rule]:
        """Return the desired rules of `switch`, given all stages' `rules`, without modifying them.

        Unlike `compile_rules`, this also runs after a repair or a change of labels.
        """
        return rules
