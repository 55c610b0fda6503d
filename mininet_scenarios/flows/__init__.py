"""Finite TCP flows as plain data. Nothing here needs Mininet or root.

`sizes` has the flow size distributions, from which `arrivals` samples flows. `collectives` has the
traffic of distributed training, and `files` reads a user's distribution or flow list. `outcomes`
has the per-flow results of a trial, and `estimates` the statistics over trials.
"""
