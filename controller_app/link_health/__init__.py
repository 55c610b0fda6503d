"""Detects links that are up but lose frames, either at random or above some size.

Start at `monitor`. It sends `probe_trains`, with which `loss` and `mtu` classify each direction of
each link, and reads `telemetry.port_counters`. `rate_limits` tells congestion at an unseen shaper
from loss. `degraded_links` decides which links to avoid, using `spare_capacity` to check that the
demands fit without them.
"""
