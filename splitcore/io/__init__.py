"""File input and output.

The entry point is `load`, whose command-line options are in `arguments`. `plans` reads and writes
plans, and `splits` validates plans that are to be pinned.

`format_detection` opens a file and detects its format. The `readers` (selected by `structured`,
except for tables and arrays) and the `generators` return an unvalidated `raw_model.RawNetwork` or
`raw_model.RawTraffic`. `assemble` validates these with `link_deduplication`, `node_selection`,
`demands` and `node_resolver`, so all formats share the same checks and messages. Each assumption
that a reader makes is logged once on the `splitcore.formats` logger.
"""
