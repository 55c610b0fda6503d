"""The election and the override store, on an in-memory etcd. The live tests use a real one."""

import json
from base64 import b64decode
from dataclasses import replace
from pathlib import Path

import pytest

from controller_app.cluster import election, override_store
from controller_app.cluster.election import EtcdElection
from controller_app.cluster.etcd import KeyValue
from controller_app.cluster.mastership import ElectionReport
from controller_app.config.manager import ConfigManager, ServiceUnavailableError
from controller_app.config.overrides import ApiOverrides, serialize_overrides
from controller_app.model.messages import ElectionUpdate, OperatorNotice
from controller_app.model.topology import Arc
from tests.controller_app.cluster.fake_etcd import LEASE_TTL, FakeEtcdClient, FakeEtcdStore

RELEASED = Path(__file__).parents[2] / "released"
LINKS = frozenset({Arc(1, 1, 2, 1), Arc(2, 1, 1, 1)})


class ClusterMember:
    """One controller's election, with the events that it has posted."""

    def __init__(self, store, directory, name, overrides):
        config = directory / f"{name}.yaml"
        config.write_text(f"cluster: {{etcd: [localhost], name: {name}}}")
        config.with_suffix(".state.json").write_text(serialize_overrides(overrides))
        self.config_manager, self.etcd = ConfigManager(str(config)), FakeEtcdClient(store)
        self.events, self.report, self.frozen = (
            [ElectionUpdate()],
            ElectionReport(LINKS, None, 4),
            False,
        )
        self.election = EtcdElection(
            self.config_manager, self.events.append, lambda: self.report, self.etcd, self.get_time
        )

    def get_time(self):
        return self.etcd.store.now + self.etcd.clock_offset

    @property
    def last_event(self):
        return [event for event in self.events if isinstance(event, ElectionUpdate)][-1]

    @property
    def is_leader(self):
        return self.last_event.generation is not None

    def set_reach(self, switches):
        self.report = self.report._replace(reach=switches)

    def declare_demands(self, demands):
        self.config_manager.apply_edit(lambda old: replace(old, demands=demands), "a test")


class SimulatedCluster:
    def __init__(self, directory):
        self.store, self.members, self._directory = FakeEtcdStore(), [], directory

    def add_member(self, name, **overrides):
        self.members.append(
            ClusterMember(self.store, self._directory, name, ApiOverrides(**overrides))
        )
        self.run_for(0.2)
        return self.members[-1]

    def run_for(self, seconds):
        for _ in range(round(seconds / 0.1)):
            self.store.advance_time(0.1)
            for member in self.members:
                if not member.frozen:
                    member.election.refresh_lease()
                    member.election.poll_leader()


@pytest.fixture
def cluster(tmp_path, monkeypatch):
    monkeypatch.setattr(election, "POLL_INTERVAL", 0)
    return SimulatedCluster(tmp_path)


@pytest.fixture
def pair(cluster):
    members = cluster.add_member("a"), cluster.add_member("b")
    cluster.run_for(2)
    return members


def test_first_member_leads_and_standby_replicates_state(cluster, pair):
    a, b = pair
    a.declare_demands({(1, 2): 5.0})
    cluster.run_for(0.1)
    assert a.is_leader
    assert b.last_event == ElectionUpdate("a", links=LINKS)
    assert b.config_manager.settings.demands == {(1, 2): 5.0}
    with pytest.raises(ServiceUnavailableError):
        b.declare_demands({})


def test_idle_cluster_creates_no_revisions(cluster, pair):
    revision = cluster.store.revision
    cluster.run_for(30)
    assert cluster.store.revision == revision


def test_frozen_leader_is_replaced_and_cannot_write(cluster, pair):
    a, b = pair
    a.frozen = True
    cluster.run_for(LEASE_TTL - 0.2)
    assert not b.is_leader
    cluster.run_for(0.5)
    assert b.last_event.generation > a.last_event.generation
    with pytest.raises(ServiceUnavailableError, match="nothing was changed"):
        a.declare_demands({(1, 2): 5.0})
    a.frozen = False
    cluster.run_for(0.1)
    assert (a.is_leader, a.last_event.leader, a.config_manager.overrides) == (
        False,
        "b",
        ApiOverrides(),
    )


def test_resignation_causes_immediate_failover(cluster, pair):
    a, b = pair
    a.election.resign_leadership()
    a.frozen = True
    cluster.run_for(0.2)
    assert b.is_leader


def test_outage_keeps_roles_and_is_reported_after_timeout(cluster, pair):
    b, a = cluster.members = pair[::-1]  # The standby polls first.
    a.etcd.partitioned = b.etcd.partitioned = True
    cluster.run_for(0.2)
    assert not a.last_event.error
    cluster.run_for(election.OUTAGE_TIMEOUT)
    assert a.is_leader and not b.is_leader
    assert "request timed out" in a.last_event.error
    a.etcd.partitioned = b.etcd.partitioned = False
    cluster.run_for(0.3)
    assert a.is_leader and not b.is_leader
    assert not a.last_event.error and not b.last_event.error


def test_write_errors_stay_reported_while_reads_succeed(cluster, pair):
    for member in pair:
        member.etcd.write_error = "database space exceeded"
    cluster.run_for(election.OUTAGE_TIMEOUT + election.MAINTENANCE_INTERVAL + 0.2)
    assert [member.is_leader for member in pair] == [True, False]
    pair[0].frozen = True
    event_count = len(pair[1].events)
    cluster.run_for(20)
    assert all("space exceeded" in event.error for event in pair[1].events[event_count - 1 :])
    assert "space exceeded" in pair[0].last_event.error


def test_only_elected_leader_raises_generation(cluster, pair):
    a, b = pair
    b.report = b.report._replace(newer_generation=5000)
    a.report = a.report._replace(newer_generation=900)
    cluster.run_for(0.2)
    assert (a.last_event.generation, b.is_leader) == (901, False)


@pytest.mark.parametrize(
    ("reach", "wait"), [(0, election.ISOLATED_HANDOVER_DELAY), (3, election.PARTIAL_HANDOVER_DELAY)]
)
def test_leader_hands_over_to_standby_with_most_switches(cluster, reach, wait):
    a, b, c = map(cluster.add_member, "abc")
    a.set_reach(reach)
    b.set_reach(reach)
    cluster.run_for(wait - 0.1)
    assert a.is_leader
    cluster.run_for(2 * election.MAINTENANCE_INTERVAL)
    assert (a.is_leader, c.is_leader) == (False, True)
    generation = c.last_event.generation
    a.set_reach(4)
    cluster.run_for(30)
    assert c.last_event.generation == generation
    assert all(event.generation is None for event in b.events)


@pytest.mark.parametrize("fault", ["read-only", "frozen", "blind"])
def test_isolated_leader_stays_without_better_standby(cluster, pair, fault):
    a, b = pair
    b.etcd.write_error = "permission denied" * (fault == "read-only")
    b.frozen = fault == "frozen"
    b.set_reach(0 if fault == "blind" else 4)
    cluster.run_for(8)
    generation = a.last_event.generation
    a.set_reach(0)
    cluster.run_for(30)
    assert a.last_event.generation == generation


def test_leader_is_reelected_after_failed_handover(cluster, pair):
    a, b = pair
    b.election.poll_leader = lambda: None  # It only refreshes its lease.
    a.set_reach(0)
    cluster.run_for(election.ISOLATED_HANDOVER_DELAY + 1.5)
    assert not a.is_leader
    cluster.run_for(election.CAMPAIGN_DELAY)
    assert a.is_leader


def test_first_state_file_seeds_etcd_and_overrides_later_ones(cluster):
    a = cluster.add_member("a", demands={(1, 2): 5.0})
    b = cluster.add_member("b", demands={(2, 1): 7.0})
    assert (
        b.config_manager.overrides
        == a.config_manager.overrides
        == ApiOverrides(demands={(1, 2): 5.0})
    )
    assert any(isinstance(event, OperatorNotice) and "copied" in event.text for event in a.events)


def test_unreadable_overrides_are_reported_and_prevent_leading(cluster):
    cluster.store.keys["state"] = KeyValue(b'{"format": 9}', 1, 1)
    a = cluster.add_member("a")
    cluster.run_for(5)
    assert not a.is_leader and "format 9" in a.last_event.error
    assert cluster.store.keys["state"].value == b'{"format": 9}'


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr(override_store, "MAX_INLINE_BYTES", 500)
    monkeypatch.setattr(override_store, "PART_BYTES", 100)


def build_large_demands(rate):
    return {(src, src + 1): rate + src / 7 for src in range(1, 50)}


def get_chunk_keys(cluster):
    return [name for name in cluster.store.keys if name.startswith("state/")]


def test_large_overrides_are_chunked_and_stale_chunks_deleted(cluster, pair, small_parts):
    a, b = pair
    for demands in build_large_demands(1), build_large_demands(2), {(1, 2): 5.0}:
        a.declare_demands(demands)
        cluster.run_for(0.1)
        assert b.config_manager.overrides.demands == demands
        assert len(get_chunk_keys(cluster)) == json.loads(cluster.store.keys["state"].value).get(
            "parts", 0
        )
    assert not get_chunk_keys(cluster)


@pytest.mark.parametrize("writes", [0, 1, 3])
def test_interrupted_chunked_write_preserves_previous_overrides(cluster, pair, small_parts, writes):
    a = pair[0]
    a.declare_demands(build_large_demands(1))
    a.etcd.remaining_writes = writes
    with pytest.raises(ServiceUnavailableError, match="did not confirm"):
        a.declare_demands(build_large_demands(2))
    assert cluster.add_member("c").config_manager.overrides.demands == build_large_demands(1)


def test_missing_chunk_is_reported(cluster, pair, small_parts):
    pair[0].declare_demands(build_large_demands(1))
    del cluster.store.keys[get_chunk_keys(cluster)[1]]
    assert "missing or damaged" in cluster.add_member("c").last_event.error


@pytest.mark.parametrize(
    ("file_name", "link_count"),
    [("ebd0fb7/etcd.json", 12), ("da86bd3/etcd.json", 2), ("da86bd3/etcd-chunked.json", 2)],
)
def test_keys_of_earlier_releases_load(cluster, file_name, link_count):
    for key, value in json.loads((RELEASED / file_name).read_text()).items():
        cluster.store.keys[key.removeprefix("/splitcore/")] = KeyValue(b64decode(value), 1, 1)
    cluster.store.keys["leader"] = KeyValue(
        b"old", 1, 1, FakeEtcdClient(cluster.store).grant_lease()
    )
    a = cluster.add_member("a")
    assert (a.last_event.leader, len(a.last_event.links)) == ("old", link_count)
    before = json.loads((RELEASED / file_name).with_name("state.json").read_text())
    assert before.items() <= a.config_manager.overrides.to_dict().items()
    cluster.run_for(LEASE_TTL + 0.2)
    assert a.last_event.generation > int(cluster.store.keys.get("offset", KeyValue(b"0")).value)
