"""The wire format is tested on os-ken, which needs no patching of the standard library."""

import os_ken.base.app_manager  # noqa: F401
