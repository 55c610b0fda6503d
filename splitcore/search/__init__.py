"""What splitcore adds to the paper: a search for better plans, and tighter bounds.

Start at `methods`, which runs a method and falls back on `baselines`. `balance` and `utility` drive
the search for their objectives. They take paths from `generation`, which starts a large problem on
`trees`; run the local search in `slots`, `integer` programs and, for a utility, the `heuristics`;
take bounds from `cuts`; and keep the best solution and bound in an `incumbent`. `tie_break` then
lowers the delay, taking `spreading` into account. `limits` holds the caller's constraints.
"""
