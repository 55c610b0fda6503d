"""The HTTP API, the metrics and the web page.

`server` routes requests through `security`. Reads take a `snapshot`, from which `routes`,
`documents`, `metrics` and `worst_failure` are computed. Writes go through `changes`, which can
`preview` them. `pins` parses and lists pinned splits.
"""
