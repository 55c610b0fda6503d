"""Host tracking, and the handling of packet-ins from host ports.

`host_table` maps each address to its ports. `access` processes hosts' frames, using `loops` to
detect bridges outside the fabric and `silent_hosts` to probe hosts that have not sent a frame.
`bond_evidence` and `bond_probes` find the ports of bonds, and `uplink_tracking` fails them over.
"""
