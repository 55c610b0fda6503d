"""Numerical optimizers over columns and capacities, independent of α.

`packing` defines the program. `linear` and `logarithmic` solve it exactly for the two utilities,
and `gradient` approximately for large instances. `softmax` approximately minimizes the peak
utilization. `highs` is the only module that imports HiGHS.
"""
