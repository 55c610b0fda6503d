"""Plain data types shared by the controller's components.

Read `topology`, `rules`, `pipeline`, `pins` and `settings` first, then the solver's `jobs` and the
core's `messages`. `event_log` stores recent events, and `names` substitutes switch names into
messages. `aliases` encodes switches in OpenFlow metadata, and `ethernet` parses and builds host
frames.
"""
