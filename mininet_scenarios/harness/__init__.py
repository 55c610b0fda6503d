"""The measurement harness: runs every case on one fabric.

`options` and `design` declare the cases. `testbed` starts the controller with a `configuration` and
measures, `checks` compares the measurements with the plan, and `environment` records the machine.
For flow completion times, `flow_design` and `controller_variants` declare the trials, and
`completion` runs them with a `weight_log`. `retry` repeats a measurement after CPU overload, and
`pins` installs user-supplied splits.
"""
