"""A real network in a private sandbox.

`sandbox` and `sandbox_init` create the namespaces and the `datapath`. A `topology` becomes a
running `fabric`, next to a `controller` process. `system` runs commands, and `waiting` polls for
conditions.
"""
