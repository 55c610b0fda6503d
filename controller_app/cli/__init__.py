"""The `splitctl` command.

`main` parses the arguments. `launch` starts a controller, and `commands` queries a running one
through `client`. `plan_metrics` formats a plan's quality metrics.
"""
