"""Stores the overrides made through the API under the etcd key `state`.

That key holds the text of a state file. etcd rejects a request above 1.5 MiB, so a longer text is
compressed and split into the keys `state/DIGEST/0`, `state/DIGEST/1` and so on, and `state` then
holds their index. It is written last, so the update is atomic for readers.
"""

import hashlib
import json
import zlib
from collections.abc import Callable, Mapping
from contextlib import suppress

from controller_app.cluster.etcd import EtcdClient, EtcdUnavailableError
from controller_app.config.manager import ConfigManager
from controller_app.config.overrides import ApiOverrides, parse_overrides
from controller_app.model.messages import Event, OperatorNotice
from splitcore import InputError

STATE_KEY = "state"
MAX_INLINE_BYTES = 2**20  # longest text stored unsplit, which every release can read
PART_BYTES = 2**18  # small enough that a write to a busy etcd does not delay a lease refresh
_CHUNKED_FORMAT = 2  # `format` of a chunk index; an older release rejects it with a clear error


class OverrideStore:
    """Keeps the active overrides in `config_manager` synchronized with those in etcd."""

    def __init__(
        self, etcd: EtcdClient, config_manager: ConfigManager, post: Callable[[Event], None]
    ) -> None:
        self._etcd = etcd
        self._config_manager = config_manager
        self._post = post
        self._location = f"{etcd.prefix}/{STATE_KEY} in etcd"
        self._revision: int | None = None  # of the active overrides; 0 if etcd holds none

    def sync_overrides(self, revision: int) -> None:
        """Apply the overrides in etcd, unless `revision` is already applied.

        Raises InputError if they are invalid.
        """
        if revision == self._revision:
            return
        with self._config_manager.lock:  # excludes a concurrent change
            (state,) = self._etcd.read_keys(STATE_KEY, large=True)
            if state.mod_revision == self._revision:
                return
            if state.create_revision:
                self._config_manager.import_overrides(
                    self._decode_overrides(state.value, state.mod_revision), self._location
                )
                self._revision = state.mod_revision
            elif self._config_manager.overrides == ApiOverrides():
                self._revision = 0
            else:
                self._seed_etcd()

    def _seed_etcd(self) -> None:
        source = self._config_manager.state_file if self._revision is None else "memory"
        if not self._write_overrides(self._config_manager.overrides, {STATE_KEY: 0}):
            raise EtcdUnavailableError(
                f"{self._location} was written by another controller just now"
            )
        self._config_manager.import_overrides(self._config_manager.overrides, self._location)
        self._post(
            OperatorNotice("settings", f"copied the changes in {source} to {self._location}")
        )

    def store_overrides(
        self, overrides: ApiOverrides, expected_revisions: Mapping[str, int]
    ) -> bool:
        """Write `overrides` with compare-and-swap. Return True on success.

        The write succeeds if `state` and the keys in `expected_revisions` are unmodified.
        """
        return self._write_overrides(
            overrides, {**expected_revisions, STATE_KEY: self._revision or 0}
        )

    def _write_overrides(
        self, overrides: ApiOverrides, expected_revisions: Mapping[str, int]
    ) -> bool:
        value, parts = _encode_overrides(overrides)
        for name, part in parts.items():
            self._etcd.write_key(name, part, expected_revisions)
        chunk_directory = next(iter(parts), "").rpartition("/")[0]
        state = self._etcd.write_key(
            STATE_KEY, value, expected_revisions, clear=STATE_KEY, keep=chunk_directory
        )
        if state.value != value:
            return False
        self._revision = state.mod_revision
        return True

    def _decode_overrides(self, value: bytes, revision: int) -> ApiOverrides:
        if index := _parse_chunk_index(value):
            value = zlib.decompress(self._read_chunks(*index, revision))
        return parse_overrides(value.decode(errors="replace"), self._location)

    def _read_chunks(self, digest: str, count: int, revision: int) -> bytes:
        compressed = b""
        for number in range(count):
            (part,) = self._etcd.read_keys(f"{STATE_KEY}/{digest}/{number}", large=True)
            if not part.create_revision:
                break
            compressed += part.value
        if _compute_digest(compressed) == digest:
            return compressed
        if self._etcd.read_keys(STATE_KEY, values=False)[0].mod_revision != revision:
            raise EtcdUnavailableError(f"{self._location} changed while it was being read")
        raise InputError(
            f"{self._location}: its parts under {STATE_KEY}/{digest} "
            f"are missing or damaged. Restore"
            " them, or delete the key to have a controller store its own changes there"
        )


def _compute_digest(compressed: bytes) -> str:
    return hashlib.blake2b(compressed, digest_size=8).hexdigest()


def _encode_overrides(overrides: ApiOverrides) -> tuple[bytes, dict[str, bytes]]:
    """Return the value of `state`, and the chunks that it indexes, by key."""
    text = json.dumps(overrides.to_dict(), separators=(",", ":")).encode()
    if len(text) <= MAX_INLINE_BYTES:
        return text, {}
    # Fastest level: the lease thread may be waiting for this one.
    compressed = zlib.compress(text, level=1)
    digest = _compute_digest(compressed)
    parts = {
        f"{STATE_KEY}/{digest}/{number}": compressed[start : start + PART_BYTES]
        for number, start in enumerate(range(0, len(compressed), PART_BYTES))
    }
    index = {"format": _CHUNKED_FORMAT, "digest": digest, "parts": len(parts)}
    return json.dumps(index).encode(), parts


def _parse_chunk_index(value: bytes) -> tuple[str, int] | None:
    """Return the digest and the chunk count in `value`, or None if it is not a chunk index."""
    with suppress(ValueError, LookupError, TypeError, OverflowError, RecursionError):
        index = json.loads(value)
        if index["format"] == _CHUNKED_FORMAT:
            return str(index["digest"]), int(index["parts"])
    return None  # The state file parser reports any error.
