"""The lab's exception types."""

from splitcore.errors import SplitcoreError


class LabError(SplitcoreError):
    """The experiment could not be run. Commands exit with status 1."""


class CpuOverloadError(LabError):
    """The emulator's CPU, not the links, limited the traffic, so there is no result."""
