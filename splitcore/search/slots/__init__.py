"""Local search: with every rate fixed, move slots of α between paths to lower a cost.

`cost` defines the objective, and `moves` is the inner loop, which `kernel` loads in compiled form
if it can. `state` holds the weights and drives the loop. `peak` uses these to minimize the peak
utilization.
"""
