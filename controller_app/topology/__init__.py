"""Discovery and state of switches, ports and links.

`discovery` maintains the `states` of switches and ports, and `inventory` provides queries on them.
`probing` sends signed `tokens` over the links in `rounds`, at the interval of `probe_timer`, and
`liveness` times out what goes unanswered. `capacities` assigns link capacities, using the tc rates
from `shapers`. `diagnosis` identifies faults, and `debounce` decides when a change triggers
rerouting.
"""
