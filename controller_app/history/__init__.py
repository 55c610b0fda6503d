"""Past events, demands and link loads, in an SQLite file of bounded size and age.

`samples` has the data and its encoding, and `store` the file. Neither runs in the event loop.
"""
