"""The active settings: the file, overridden by the flags, overridden by the API changes."""

import ipaddress
import os
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from controller_app.config.configuration import load_settings
from controller_app.config.overrides import ApiOverrides, load_overrides, save_overrides
from controller_app.model.messages import Event, OperatorNotice, SettingsChanged
from controller_app.model.settings import RESTART_REQUIRED_KEYS, ControllerSettings
from splitcore import InputError, SplitcoreError
from splitcore.text.encodings import read_text

OverridesEdit = Callable[[ApiOverrides], ApiOverrides]
MIN_TOKEN_LENGTH = 16  # characters; a short token could be guessed


class ServiceUnavailableError(SplitcoreError):
    """A valid change that this controller cannot accept at present (HTTP 503)."""


class ConfigManager:
    """Checks and stores each change, and only then posts it to the controller."""

    def __init__(self, config: str | None = None, flags: Mapping[str, Any] | None = None) -> None:
        config = config or os.environ.get("SPLITCTL_CONFIG")
        self.config = Path(config).absolute() if config else None
        self.post_event: Callable[[Event], None] = lambda event: None
        self._flags = flags or {}
        self.lock = threading.Lock()
        self.base = self._load_base_settings()
        self.state_file = self._get_state_file_path()
        self.store: Callable[[ApiOverrides], None] = lambda new: save_overrides(
            self.state_file, new
        )
        self._overrides_location = str(self.state_file)
        self.overrides = load_overrides(self.state_file)
        self.settings = self._merge_settings(self.base, self.overrides)
        self.token = self._load_token()

    def set_event_sink(self, post_event: Callable[[Event], None]) -> None:
        """Set the function that posts settings events."""
        self.post_event = post_event

    def set_store(self, store: Callable[[ApiOverrides], None]) -> None:
        """Persist overrides with `store` instead of the state file."""
        self.store = store

    def _load_base_settings(self) -> ControllerSettings:
        return replace(
            load_settings(self.config) if self.config else ControllerSettings(), **self._flags
        )

    def _merge_settings(
        self, base: ControllerSettings, overrides: ApiOverrides
    ) -> ControllerSettings:
        try:
            return overrides.apply_to(base)
        except InputError as error:
            raise InputError(
                f"{error} (with the changes kept in {self._overrides_location})"
            ) from None

    def _get_state_file_path(self) -> Path:
        if self.base.state_file:
            return Path(self.base.state_file).absolute()
        if self.config:
            return self.config.with_suffix(".state.json")
        home = os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state"
        return Path(home, "splitcore", f"controller-{self.base.api.port}.state.json")

    def _load_token(self) -> str | None:
        file = self.base.token_file
        api = self.base.api
        token = (read_text(file) if file else os.environ.get("SPLITCTL_TOKEN", "")).strip()
        if not token and not file:
            if ipaddress.ip_address(api.host).is_loopback:
                return None
            raise InputError(
                f"the API at {api} would be open to other machines, so it needs a token:"
                " set SPLITCTL_TOKEN, or token_file in the configuration"
            )
        if len(token) < MIN_TOKEN_LENGTH or not (token.isascii() and token.isprintable()):
            raise InputError(
                f"{file or 'SPLITCTL_TOKEN'}: a token is one line of "
                f"at least {MIN_TOKEN_LENGTH} ASCII"
                " characters; `openssl rand -hex 16` makes one"
            )
        return token

    def preview_edit(self, edit: OverridesEdit) -> ControllerSettings:
        """Return the settings that `edit` would produce, without acquiring the lock."""
        return edit(self.overrides).apply_to(self.base)

    def apply_edit(self, edit: OverridesEdit, reason: str) -> None:
        """Apply `edit` to the overrides: validate, persist, and then notify the event loop."""
        with self.lock:
            overrides = edit(self.overrides)
            settings = overrides.apply_to(self.base)
            self.store(overrides)
            self.overrides = overrides
            self.settings = settings
            self.post_event(SettingsChanged(settings, reason))

    def import_overrides(self, overrides: ApiOverrides, source_location: str) -> None:
        """Apply the `overrides` that another controller stored. The caller must hold `lock`."""
        self._overrides_location = source_location
        if overrides != self.overrides:
            self.settings = self._merge_settings(self.base, overrides)
            self.overrides = overrides
            self.post_event(
                SettingsChanged(self.settings, f"the changes kept in {source_location} apply")
            )

    def sync_from_state_file(self) -> None:
        """Import the overrides of another instance that shares the state file."""
        with self.lock, suppress(InputError):
            self.import_overrides(load_overrides(self.state_file), str(self.state_file))

    def reload_config(self) -> None:
        """Reload the configuration file. An invalid file changes nothing."""
        with self.lock:
            try:
                base = self._load_base_settings()
                for name in RESTART_REQUIRED_KEYS:
                    if getattr(base, name) != getattr(self.base, name):
                        raise InputError(f"{self.config}: {name}: changing it needs a restart")
                settings = self._merge_settings(base, self.overrides)
            except InputError as error:
                self.post_event(OperatorNotice("error", f"the reload changed nothing: {error}"))
                return
            self.base = base
            self.settings = settings
            self.post_event(SettingsChanged(settings, f"reloaded {self.config or 'the defaults'}"))
