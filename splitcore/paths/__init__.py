"""Which paths a demand may use.

`scope` holds the path options. `candidates` gives the fixed sets, from each pair's k `shortest`
paths, which `equal_cost` and `deviation` find. `initial_paths` gives a large problem a smaller
starting set. `pricing` finds the cheapest of all paths, and `enumeration` lists all paths.
"""
