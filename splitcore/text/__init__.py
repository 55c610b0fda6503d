"""Text input and output, shared by the three commands.

Parsing: `encodings` (bytes to text), `yaml_parser` and `units`, all bounded by `limits`.

Interpretation: `headings` (field names), `unit_phrases` (units in free text), `attributes` (graph
attributes), `link_filter` (non-data connections) and `hints` (user overrides).

Output: `messages` (errors and notes), `plan_formatting`, `table` and `file_output`.
"""
