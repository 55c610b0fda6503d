"""Traffic generation and accounting.

`streams` drives the `packet_generator`, which sends `packets`; `tcp` uses iperf3. `window` measures
rates and `path_sampling` the path shares, to compare with the `forecast`. `overload` detects CPU
overload. `transfers` drives the `tcp_flow_generator`, which times finite TCP flows, to compare with
their `ideal_time`.
"""
