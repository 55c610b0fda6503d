"""Reconciles installed rules with desired rules without packet loss.

It imports only `model`. A rule states its dependencies, its urgency and whether it is optional.

Start at `batches`, which moves each switch's entry in `records` to its desired rules, in the order
that `ordering` allows and with the limit from `batch_size`. `states` defines the switch sync states
and the controller phases.
"""
