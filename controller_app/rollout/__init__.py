"""Schedules the work between the compiler and the reconciler.

Start at `installer`, which compiles a few switches in each step and passes their rules to the
reconciler. `repairs` prioritizes the changes that repair a link failure. After a restart,
`takeover` defers all changes except repairs of the paths that `label_tracer` finds broken.
"""
