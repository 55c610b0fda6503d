"""Bi and Tang's method, to be read beside the paper. docs/explanation/method.md is the map.

`relaxation` solves (1) and (13), with `congestion` as their counterpart for `balance`. `rounding`
gives α, and `rates` the best rates for it. `losses` and `guarantees` bound what rounding costs.
"""
