"""An in-memory etcd on a simulated clock, with the methods of `cluster.etcd.EtcdClient`."""

from controller_app.cluster.etcd import EtcdUnavailableError, KeyValue

LEASE_TTL = 2
MAX_VALUE_BYTES = 1.5 * 2**20


class FakeEtcdStore:
    """The state that all clients share."""

    def __init__(self):
        self.now, self.revision, self.granted = 0.0, 1, 0
        self.keys, self.leases = {}, {}

    def advance_time(self, seconds):
        self.now += seconds
        for lease in [lease for lease, end in self.leases.items() if end < self.now]:
            self.revoke_lease(lease)

    def revoke_lease(self, lease):
        self.leases.pop(lease, None)
        self.keys = {name: entry for name, entry in self.keys.items() if entry.lease != lease}


class FakeEtcdClient:
    """`partitioned` fails all requests, `write_error` all writes.

    After `remaining_writes` more writes, the client behaves as partitioned.
    """

    prefix = "/splitcore"

    def __init__(self, store):
        self.store, self.partitioned, self.write_error, self.remaining_writes = (
            store,
            False,
            "",
            float("inf"),
        )
        self.clock_offset = 0.0  # seconds spent in timeouts, by which its clock is ahead

    def _simulate_request(self, writing=False):
        self.remaining_writes -= writing
        if self.partitioned or self.remaining_writes < 0:
            self.clock_offset += 0.1
            raise EtcdUnavailableError("request timed out")
        if writing and self.write_error:
            raise EtcdUnavailableError(self.write_error)

    def clone_client(self):
        return self

    def read_keys(self, *names, values=True, large=False):
        self._simulate_request()
        entries = [self.store.keys.get(name, KeyValue()) for name in names]
        return entries if values else [entry._replace(value=b"") for entry in entries]

    def read_directory(self, directory):
        return self.read_keys(
            *(name for name in self.store.keys if name.startswith(f"{directory}/"))
        )

    def write_key(self, name, value, expected_revisions, lease=0, clear="", keep=""):
        self._simulate_request(writing=True)
        store = self.store
        if len(value) > MAX_VALUE_BYTES or (lease and lease not in store.leases):
            raise EtcdUnavailableError("request is too large, or its lease was not found")
        if all(
            store.keys.get(n, KeyValue()).mod_revision == revision
            for n, revision in expected_revisions.items()
        ):
            store.revision += 1
            created = store.keys.get(name, KeyValue()).create_revision or store.revision
            store.keys[name] = KeyValue(value, created, store.revision, lease)
            for key in list(store.keys):
                if key.startswith(f"{clear}/") and not key.startswith(f"{keep}/"):
                    del store.keys[key]
        return store.keys.get(name, KeyValue())

    def check_writable(self, name):
        self._simulate_request(writing=True)

    def grant_lease(self):
        self._simulate_request()
        self.store.granted += 1
        self.store.leases[self.store.granted] = self.store.now + LEASE_TTL
        return self.store.granted

    def refresh_lease(self, lease):
        self._simulate_request()
        if lease in self.store.leases:
            self.store.leases[lease] = self.store.now + LEASE_TTL
        return lease in self.store.leases

    def revoke_lease(self, lease):
        self._simulate_request()
        self.store.revoke_lease(lease)
