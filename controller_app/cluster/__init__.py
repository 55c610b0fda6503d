"""Leader election: which of several controllers may modify the switches.

Start at `leadership`, the core's interface, which owns no socket. It delegates to one of two
elections: `mastership` with etcd, which also determines each switch's OpenFlow role, or else
`peers`, which uses beacons relayed by the switches. `election` runs the `etcd` requests in its own
threads, and `override_store` keeps the overrides made through the API there.

A *term* is one period in which this controller is the leader. A *generation* is the OpenFlow
generation_id, by which switches order masters. A *revision* is etcd's write counter.
"""
