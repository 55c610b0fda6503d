"""Plots of plans.

`layout` positions the nodes, `drawing` maps one plan, `charts` compares many, and `robustness`
plots their performance on the next matrix and under failures.
"""
