"""The fast loop: it keeps large flows apart by choosing which hash slots take which path.

`polling` schedules the counter reads, `sampling` converts them to rates, `large_flows` finds the
slots with large flows, `placement` chooses the swaps, and `rebalancer` connects these to the
switches. `skew` warns of pairs whose traffic stays far from α and that have no slots to swap.
`encapsulation` finds the tunnels and tags that cause such skew.
"""
