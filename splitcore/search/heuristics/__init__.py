"""Heuristics that improve a routing for `throughput` or `fair`, whose rates depend on its splits.

`multipliers` responds to link prices, `exact_fill` builds splits that fill links exactly, and
`diving` rounds a few users at a time.
"""
