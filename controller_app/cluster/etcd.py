"""An etcd client, on etcd3gw, that fails over between the cluster's members."""

import base64
import json
import os
import ssl
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from controller_app.model.settings import ClusterSettings
from splitcore import InputError, SplitcoreError
from splitcore.text.encodings import read_text

PASSWORD_VARIABLE = "SPLITCTL_ETCD_PASSWORD"
# of the lease TTL, so that a hung member leaves time to try the next
REQUEST_TIMEOUT_FRACTION = 1 / 4
# Timeout, in seconds, for requests that are slow even on a healthy member: authentication, whose
# hash is slow by design, and large values. Both are sent only to a member that has just answered a
# fast request.
SLOW_TIMEOUT = 10.0
LARGE_VALUE_BYTES = 2**16  # bytes
_AUTH_ERROR_MARKERS = "auth", "user name"  # in etcd's errors for a missing or expired token
_REMEDIES = {
    "database space exceeded": "compact and defragment etcd, then run `etcdctl alarm disarm`",
    "permission denied": "`user` needs to read and write the keys under `prefix`",
    "user name is empty": "etcd has users, so set `user`",
    "404 page not found": "etcd's HTTP gateway is off, so set `enable-grpc-gateway: true` there",
}
Request = dict[str, Any]


class EtcdUnavailableError(SplitcoreError):
    """The request failed on every member. A write may still have taken effect."""


class KeyValue(NamedTuple):
    """An etcd key's value and metadata. A missing key has revisions of 0."""

    value: bytes = b""
    create_revision: int = 0
    mod_revision: int = 0
    lease: int = 0


def _encode_base64(data: str | bytes) -> str:
    return base64.b64encode(data.encode() if isinstance(data, str) else data).decode()


def _parse_key_value(raw_entry: Request) -> KeyValue:
    numbers = (int(raw_entry.get(name, 0)) for name in ("create_revision", "mod_revision", "lease"))
    return KeyValue(base64.b64decode(raw_entry.get("value", "")), *numbers)


def _parse_range_response(response: Request) -> list[KeyValue]:
    return [_parse_key_value(raw_entry) for raw_entry in response["response_range"].get("kvs", [])]


def _parse_single_key(response: Request) -> KeyValue:
    return next(iter(_parse_range_response(response)), KeyValue())


def _read_password(cluster: ClusterSettings) -> str:
    file = cluster.password_file
    password = read_text(file).rstrip("\r\n") if file else os.environ.get(PASSWORD_VARIABLE, "")
    if cluster.user and not password:
        raise InputError(
            f"{file}: the file holds no password"
            if file
            else f"cluster: user needs a password, in password_file or in {PASSWORD_VARIABLE}"
        )
    return password


def _check_certificates(cluster: ClusterSettings) -> None:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        files = cluster.ca_file
        if cluster.ca_file:
            context.load_verify_locations(cluster.ca_file)
        files = f"{cluster.cert_file} with {cluster.key_file}"
        if cluster.cert_file:
            context.load_cert_chain(cluster.cert_file, cluster.key_file, password="")
    except OSError as error:
        cause = "not in unencrypted PEM, or no pair" if isinstance(error, ssl.SSLError) else None
        raise InputError(f"cluster: cannot use {files}: {cause or error.strerror}") from None


def _describe_error(error: BaseException) -> str:
    """Return etcd's or the system's error message. Neither includes the request."""
    root = error
    while cause := root.__cause__ or root.__context__:
        root = cause
    if isinstance(root, TimeoutError):
        return "request timed out"
    if isinstance(root, OSError):
        return str(getattr(root, "verify_message", None) or root.strerror or root)
    text = getattr(error, "detail_text", None) or ""
    try:
        return str(json.loads(text)["message"])
    except ValueError, KeyError, TypeError:
        return " ".join(text.split())[:160] or "not an etcd response"


def _append_remedy(cause: str) -> str:
    remedies = [remedy for marker, remedy in _REMEDIES.items() if marker in cause]
    return ": ".join([cause, *remedies])


class _MemberClients(NamedTuple):
    """Two clients for one member, with different timeouts and a shared session and token."""

    fast: Any
    slow: Any


class EtcdClient:
    """Key names exclude the cluster's prefix. Every request may raise EtcdUnavailableError."""

    def __init__(self, cluster: ClusterSettings) -> None:
        try:
            from etcd3gw.client import Etcd3Client
            from etcd3gw.exceptions import Etcd3Exception
            from etcd3gw.lease import Lease
        except ImportError:
            raise SplitcoreError(
                "`cluster` needs the etcd client: pip install 'splitcore[cluster]'"
            ) from None
        _check_certificates(cluster)
        self.prefix = cluster.prefix
        self._cluster = cluster
        self._password = _read_password(cluster)
        self._lease_type = Lease
        self._error_types = (Etcd3Exception, OSError, ValueError, LookupError, TypeError)
        self._members = {
            url: _create_member_clients(Etcd3Client, url, cluster) for url in cluster.etcd
        }
        self._preferred_index = 0  # the member that answered last

    def clone_client(self) -> EtcdClient:
        """Return a client with its own connections, which reuses the authentication tokens."""
        clone = EtcdClient(self._cluster)
        clone._copy_session_state(self._members, self._preferred_index)
        return clone

    def _copy_session_state(
        self, members: Mapping[str, _MemberClients], preferred_index: int
    ) -> None:
        self._preferred_index = preferred_index
        for endpoint, member in members.items():
            self._members[endpoint].fast.session.headers.update(member.fast.session.headers)

    def _call_with_failover[T](self, request: Callable[[Any], T], slow: bool = False) -> T:
        endpoints = self._cluster.etcd
        preferred_index = self._preferred_index
        causes = {}
        for index in range(preferred_index, preferred_index + len(endpoints)):
            endpoint = endpoints[index % len(endpoints)]
            member = self._members[endpoint]
            try:
                if slow:
                    self._call_authenticated(member, self._ping_member, slow=False)
                response = self._call_authenticated(member, request, slow)
            except self._error_types as error:
                causes[endpoint] = _append_remedy(_describe_error(error))
            else:
                self._preferred_index = index % len(endpoints)
                return response
        if len(distinct := set(causes.values())) == 1:
            raise EtcdUnavailableError(f"{', '.join(endpoints)}: {distinct.pop()}")
        raise EtcdUnavailableError("; ".join(f"{url}: {causes[url]}" for url in endpoints))

    def _ping_member(self, client: Any) -> None:
        client.transaction({"success": [{"request_range": {"key": self._encode_key("")}}]})

    def _call_authenticated[T](
        self, member: _MemberClients, request: Callable[[Any], T], slow: bool
    ) -> T:
        """Authenticate only after an auth error, so that no login delays a lease refresh."""
        client = member.slow if slow else member.fast
        try:
            return request(client)
        except self._error_types as error:
            # A token expires, and is invalidated by a member restart or a change of permissions.
            if not (
                self._cluster.user
                and any(marker in _describe_error(error) for marker in _AUTH_ERROR_MARKERS)
            ):
                raise
        headers = client.session.headers
        headers.pop("Authorization", None)
        login = {"name": self._cluster.user, "password": self._password}
        response = member.slow.post(client.get_url("/auth/authenticate"), json=login)
        headers["Authorization"] = response["token"]
        return request(client)

    def _run_transaction(self, request: Request, slow: bool = False) -> list[Request]:
        return self._call_with_failover(
            lambda client: list(client.transaction(request)["responses"]), slow
        )

    def _encode_key(self, name: str) -> str:
        return _encode_base64(f"{self.prefix}/{name}")

    def _build_key_range(self, start: str, end: str) -> Request:
        return {"key": self._encode_key(start), "range_end": self._encode_key(end)}

    def read_keys(self, *names: str, values: bool = True, large: bool = False) -> list[KeyValue]:
        """Read the keys in `names` in one linearizable transaction."""
        ranges = [
            {"request_range": {"key": self._encode_key(n), "keys_only": not values}} for n in names
        ]
        return list(map(_parse_single_key, self._run_transaction({"success": ranges}, slow=large)))

    def read_directory(self, directory: str) -> list[KeyValue]:
        """Read the keys whose names start with `directory` and a slash."""
        range_request = {"request_range": self._build_key_range(*_get_directory_range(directory))}
        return _parse_range_response(self._run_transaction({"success": [range_request]})[0])

    def write_key(
        self,
        name: str,
        value: bytes,
        expected_revisions: Mapping[str, int],
        lease: int = 0,
        clear: str = "",
        keep: str = "",
    ) -> KeyValue:
        """Write a key if each key in `expected_revisions` has that mod_revision.

        The same transaction deletes the directory `clear`, except for its subdirectory `keep`.
        Return the key's resulting state. Its value shows whether the write took effect, even if an
        earlier member applied it and the response was lost.
        """
        key = self._encode_key(name)
        put = {"request_put": {"key": key, "value": _encode_base64(value), "lease": lease}}
        deletions = [
            {"request_delete_range": self._build_key_range(*span)}
            for span in _get_deletion_ranges(clear, keep)
        ]
        read_back = {"request_range": {"key": key}}
        request = {
            "compare": [
                self._build_revision_compare(*condition) for condition in expected_revisions.items()
            ],
            "success": [put, *deletions, read_back],
            "failure": [read_back],
        }
        return _parse_single_key(
            self._run_transaction(request, slow=len(value) > LARGE_VALUE_BYTES)[-1]
        )

    def _build_revision_compare(self, name: str, revision: int) -> Request:
        return {
            "key": self._encode_key(name),
            "target": "MOD",
            "result": "EQUAL",
            "mod_revision": revision,
        }

    def check_writable(self, name: str) -> None:
        """Raise EtcdUnavailableError if key `name` is not writable. This creates no revision.

        etcd checks a write's permission and the space quota even if the comparison is false.
        """
        key = self._encode_key(name)
        request = {
            "compare": [self._build_revision_compare(name, -1)],
            "success": [{"request_put": {"key": key}}],
            "failure": [{"request_range": {"key": key}}],
        }
        self._run_transaction(request)

    def grant_lease(self) -> int:
        """Return a new lease id. Keys attached to the lease are deleted when it expires."""
        return self._call_with_failover(lambda client: int(client.lease(self._cluster.lease).id))

    def refresh_lease(self, lease: int) -> bool:
        """Refresh `lease`. Return False if it has already expired."""
        return self._call_with_failover(
            lambda client: bool(self._lease_type(lease, client).refresh() > 0)
        )

    def revoke_lease(self, lease: int) -> None:
        """Revoke `lease` immediately."""
        self._call_with_failover(lambda client: self._lease_type(lease, client).revoke())


def _create_member_clients(
    client_type: Any, endpoint: str, cluster: ClusterSettings
) -> _MemberClients:
    url = urlsplit(endpoint)
    client = partial(client_type, url.hostname or "", url.port or 2379, url.scheme, api_path="/v3/")
    fast_client = client(
        ca_cert=cluster.ca_file,
        cert_key=cluster.key_file,
        cert_cert=cluster.cert_file,
        timeout=cluster.lease * REQUEST_TIMEOUT_FRACTION,
    )
    # Ignore proxy variables, so that no proxy sees the password.
    fast_client.session.trust_env = False
    slow_timeout = max(SLOW_TIMEOUT, fast_client.timeout)
    return _MemberClients(fast_client, client(session=fast_client.session, timeout=slow_timeout))


def _get_directory_range(directory: str) -> tuple[str, str]:
    """Return the half-open key range of `directory`. In ASCII, "0" follows "/"."""
    return f"{directory}/", f"{directory}0"


def _get_deletion_ranges(directory: str, excluded: str) -> list[tuple[str, str]]:
    """Return the key ranges of `directory` minus the subdirectory `excluded`. Either may be ""."""
    if not directory:
        return []
    start, end = _get_directory_range(directory)
    if not excluded:
        return [(start, end)]
    gap_start, gap_end = _get_directory_range(excluded)
    return [(start, gap_start), (gap_end, end)]
