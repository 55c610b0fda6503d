"""Leader election on etcd, and what the controllers keep there.

| key | holds |
|---|---|
| leader | the leader's name, under its lease; the revision that created it is the generation |
| offset | what to add to that revision, once switches have seen a generation from elsewhere |
| links | the working links, for a standby, which may send no probes |
| reach/LEASE | the number of switches connected to a leader candidate, under its lease |
| state | the overrides made through the API; see `override_store` |
"""

import json
import logging
import threading
import time
import zlib
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache

from controller_app.cluster.etcd import EtcdClient, EtcdUnavailableError, KeyValue
from controller_app.cluster.mastership import GENERATION_MODULUS, ElectionReport, is_newer
from controller_app.cluster.override_store import STATE_KEY, OverrideStore
from controller_app.cluster.peers import get_instance_name
from controller_app.config.manager import ConfigManager, ServiceUnavailableError
from controller_app.config.overrides import ApiOverrides
from controller_app.model.messages import ElectionUpdate, Event, OperatorNotice
from controller_app.model.topology import Arc
from splitcore import InputError

LOG = logging.getLogger("splitctl")
LEADER_KEY = "leader"
OFFSET_KEY = "offset"
LINKS_KEY = "links"
REACH_DIRECTORY = "reach"
REFRESHES_PER_LEASE = 8  # so that a few may fail
# All in seconds:
POLL_INTERVAL = 0.1  # the maximum delay that polling adds to a takeover
MAINTENANCE_INTERVAL = 1.0  # between requests that etcd must write to disk
OUTAGE_TIMEOUT = 3.0  # of failed requests; etcd's own leader election takes up to 2 s
ISOLATED_HANDOVER_DELAY = 3.0  # the leader has no switch connected, and a standby has some
PARTIAL_HANDOVER_DELAY = 10.0  # it has fewer than a standby; Open vSwitch reconnects within 8 s
CAMPAIGN_DELAY = 2.0  # head start for a candidate with more connected switches


class EtcdElection:
    """Runs the election. Only a reply from etcd ends a term; an outage changes no role.

    `post` sends events to the core, and `get_report` queries the core's state.
    """

    def __init__(
        self,
        config_manager: ConfigManager,
        post: Callable[[Event], None],
        get_report: Callable[[], ElectionReport],
        etcd: EtcdClient | None = None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        assert config_manager.settings.cluster
        self._cluster = config_manager.settings.cluster
        self._etcd = etcd or EtcdClient(self._cluster)
        self._override_store = OverrideStore(self._etcd, config_manager, post)
        self._post = post
        self._get_report = get_report
        self._clock = clock
        self._name = get_instance_name(config_manager.settings)
        self._running = True
        self._lease = 0  # 0 while this controller has none
        self._leader_revision = 0  # of the leader key, while that is ours
        self._fetched: list[KeyValue] = []  # Values are fetched again only once a key has changed.
        self._last_event = ElectionUpdate()
        self._error = ""
        self._last_maintenance_time = float("-inf")
        self._advertised: tuple[int, int] | None = None  # lease id and connected switch count
        self._published: Collection[Arc] | None = None
        self._outage_timer = _ConditionTimer(clock)
        self._vacancy_timer = _ConditionTimer(clock)
        self._handover_timer = _ConditionTimer(clock)
        config_manager.set_store(self._store_overrides)

    def start_threads(self, spawn: Callable[[Callable[[], None]], None]) -> None:
        """Take part in the election until `resign_leadership` is called."""
        # The lease has its own thread, so that slow requests cannot make it expire.
        spawn(
            lambda: self._run_periodically(
                self.refresh_lease, self._cluster.lease / REFRESHES_PER_LEASE
            )
        )
        spawn(lambda: self._run_periodically(self.poll_leader, POLL_INTERVAL))

    def _run_periodically(self, task: Callable[[], None], interval: float) -> None:
        while self._running:
            try:
                task()
            except Exception:
                LOG.exception("internal error in the election; the controller continues")
                time.sleep(MAINTENANCE_INTERVAL)
            time.sleep(interval)

    def refresh_lease(self) -> None:
        """Refresh the lease, or clear it if it has expired."""
        lease = self._lease
        with suppress(EtcdUnavailableError):  # `poll_leader` gets the same error, and reports it.
            if lease and not self._etcd.refresh_lease(lease) and self._lease == lease:
                self._lease = 0

    def poll_leader(self) -> None:
        """Read the leader key and act on it. Report errors that outlast OUTAGE_TIMEOUT."""
        started_at = self._clock()
        try:
            self._sync_with_etcd()
        except EtcdUnavailableError as error:
            self._handover_timer.reset_timer()
            if self._outage_timer.mark_active(since=started_at) > OUTAGE_TIMEOUT:
                self._error = f"etcd cannot be used ({error})"
                if not self._leader_revision:
                    self._lease = 0  # Its reach key then expires, so no leader hands over to it.
        except InputError as error:
            # A controller that cannot apply the overrides must not lead, as it would revert them.
            self._error = str(error)
            self._step_down()
        else:
            self._outage_timer.reset_timer()
            self._error = ""
        self._post_if_changed(self._last_event)

    def _post_if_changed(self, event: ElectionUpdate) -> None:
        event = replace(event, error=self._error)
        if event != self._last_event:
            self._last_event = event
            self._post(event)

    def _sync_with_etcd(self) -> None:
        state, leader, links, offset = self._read_election_keys()
        is_leader = bool(leader.lease) and leader.lease == self._lease
        name = leader.value.decode(errors="replace") or None
        self._leader_revision = leader.mod_revision if is_leader else 0
        # An etcd fault can expire a lease. The previous leader then campaigns first.
        defer_to_previous_leader = (
            bool(self._last_event.leader) and self._last_event.generation is None
        )
        if not is_leader and (leader.create_revision or defer_to_previous_leader):
            self._post_if_changed(ElectionUpdate(name, links=_decode_arcs(links.value)))
        self._override_store.sync_overrides(state.mod_revision)
        if is_leader:
            generation = (leader.create_revision + _parse_int(offset.value)) % GENERATION_MODULUS
            self._post_if_changed(ElectionUpdate(name, generation))
            self._raise_generation(generation, offset)
        if self._clock() - self._last_maintenance_time >= MAINTENANCE_INTERVAL:
            self._run_maintenance(links)
            self._last_maintenance_time = self._clock()
        if leader.create_revision:
            self._vacancy_timer.reset_timer()
        elif not defer_to_previous_leader:
            self._run_campaign()

    def _read_election_keys(self) -> list[KeyValue]:
        """Return the `state` key without its value, and the other keys with their values."""
        names = LEADER_KEY, LINKS_KEY, OFFSET_KEY
        state, *metadata = self._etcd.read_keys(STATE_KEY, *names, values=False)
        if metadata != [entry._replace(value=b"") for entry in self._fetched]:
            self._fetched = self._etcd.read_keys(*names)
        return [state, *self._fetched]

    def _ensure_lease(self) -> int:
        lease = self._lease
        if not lease:
            lease = self._lease = self._etcd.grant_lease()
        return lease

    def _run_campaign(self) -> None:
        max_standby_reach = self._get_max_other_reach()
        if (
            max_standby_reach
            and max_standby_reach > self._get_report().reach
            and self._vacancy_timer.mark_active() < CAMPAIGN_DELAY
        ):
            self._post_if_changed(ElectionUpdate(links=self._last_event.links))
            return
        self._published = None
        self._handover_timer.reset_timer()
        if self._running:
            self._etcd.write_key(
                LEADER_KEY, self._name.encode(), {LEADER_KEY: 0}, self._ensure_lease()
            )
            self._sync_with_etcd()

    def _raise_generation(self, generation: int, offset: KeyValue) -> None:
        """Raise the generation above that of a switch that rejects it as stale."""
        switch_generation = self._get_report().newer_generation
        if switch_generation is not None and is_newer(switch_generation, generation):
            # If this write succeeds, no later leader exists. The switch's generation is then
            # foreign: etcd was restored or replaced, or another program set it.
            new_offset = (switch_generation + 1 - self._leader_revision) % GENERATION_MODULUS
            expected_revisions = {
                LEADER_KEY: self._leader_revision,
                OFFSET_KEY: offset.mod_revision,
            }
            self._etcd.write_key(OFFSET_KEY, b"%d" % new_offset, expected_revisions)

    def _run_maintenance(self, links: KeyValue) -> None:
        # Successful reads do not prove that overrides or the leader key can be written.
        self._etcd.check_writable(LEADER_KEY)
        report = self._get_report()
        self._advertise_reach(report.reach)
        if self._leader_revision:
            self._publish_links(report.links, links)
            self._check_handover(report.reach)

    def _advertise_reach(self, reach: int) -> None:
        lease = self._ensure_lease()
        if (lease, reach) != self._advertised:
            self._etcd.write_key(f"{REACH_DIRECTORY}/{lease}", b"%d" % reach, {}, lease)
            self._advertised = lease, reach

    def _publish_links(self, links: Collection[Arc] | None, stored: KeyValue) -> None:
        if not links or links is self._published:
            return
        compressed = zlib.compress(json.dumps(sorted(links)).encode())
        if compressed != stored.value:
            self._etcd.write_key(LINKS_KEY, compressed, {LEADER_KEY: self._leader_revision})
        self._published = links

    def _get_max_other_reach(self) -> int:
        others = [
            entry
            for entry in self._etcd.read_directory(REACH_DIRECTORY)
            if entry.lease != self._lease
        ]
        return max((_parse_int(entry.value) for entry in others), default=0)

    def _check_handover(self, reach: int) -> None:
        max_standby_reach = self._get_max_other_reach()
        if max_standby_reach <= reach:
            self._handover_timer.reset_timer()
        elif self._handover_timer.mark_active() >= (
            PARTIAL_HANDOVER_DELAY if reach else ISOLATED_HANDOVER_DELAY
        ):
            cause = f"it reaches {reach} of the switches, and a standby {max_standby_reach}"
            self._post(OperatorNotice("warning", f"this controller resigns as leader: {cause}"))
            self._step_down()

    def _step_down(self) -> None:
        """Revoke the lease, which ends this controller's leadership or candidacy."""
        self._leader_revision = 0
        if self._last_event.generation is not None:
            self._post_if_changed(ElectionUpdate())
        self._revoke_lease(self._etcd)

    def _revoke_lease(self, etcd: EtcdClient) -> None:
        lease = self._lease
        self._lease = 0
        if lease:
            with suppress(EtcdUnavailableError):  # The lease then expires.
                etcd.revoke_lease(lease)

    def _store_overrides(self, overrides: ApiOverrides) -> None:
        """Write `overrides`, if this controller is the leader and has the latest revision."""
        if self._error:  # It occurred while this change was queued behind another.
            raise ServiceUnavailableError(f"no change can be stored: {self._error}")
        deadline = self._clock() + OUTAGE_TIMEOUT
        while revision := self._leader_revision:
            try:
                if self._override_store.store_overrides(overrides, {LEADER_KEY: revision}):
                    return
                break
            except EtcdUnavailableError as error:
                if self._clock() > deadline:
                    raise ServiceUnavailableError(
                        f"etcd did not confirm the change ({error}); it may yet take effect, so"
                        " check the settings once etcd is back"
                    ) from None
                time.sleep(POLL_INTERVAL)
        raise ServiceUnavailableError(
            "nothing was changed, as the leader or its changes are new; try again"
        )

    def resign_leadership(self) -> None:
        """Hand over without waiting for the lease to expire."""
        self._running = False
        # The election's threads may be using the client's connections, so open new ones.
        thread = threading.Thread(
            target=lambda: self._revoke_lease(self._etcd.clone_client()), daemon=True
        )
        thread.start()
        thread.join(self._cluster.lease)


class _ConditionTimer:
    """Measures how long a condition has been continuously true."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._since: float | None = None

    def mark_active(self, since: float | None = None) -> float:
        """Start the timer at `since` or now, unless it is running. Return the elapsed seconds."""
        if self._since is None:
            self._since = self._clock() if since is None else since
        return self._clock() - self._since

    def reset_timer(self) -> None:
        """Record that the condition is false."""
        self._since = None


def _parse_int(value: bytes) -> int:
    return int(value) if value.isdigit() else 0


@lru_cache(maxsize=1)
def _decode_arcs(compressed: bytes) -> frozenset[Arc]:
    try:
        return frozenset(Arc(*map(int, arc)) for arc in json.loads(zlib.decompress(compressed)))
    except zlib.error, ValueError, TypeError:
        return frozenset()  # A leader discovers the links itself.
