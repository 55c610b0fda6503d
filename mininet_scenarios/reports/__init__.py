"""The results of a run, and their presentation.

`results` has the data types, `tables` and `plots` render them, and `directory` saves them.
`progress` reports during a run. Flow completion times have `completion`, `completion_tables` and
`completion_plots`. `drawing` has the helpers that all plots share.
"""
