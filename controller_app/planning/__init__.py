"""Computes a plan from the topology and the demands.

The core calls `replanner`. `history` selects the demand samples that are still valid. `planner`
decides when to run the solver, and `user_scheduler` when to call a user's planner. Both implement
the interface in `planners`, and each runs in its own `solver_process`.

`solving` runs one solve: `translation` builds the problem and calls splitcore, `fitting` applies
the switches' limits, and `acceptance` decides whether the change is worthwhile.
"""
