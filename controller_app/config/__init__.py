"""Configuration sources.

`configuration` reads the file, whose structure is in `schema`. `overrides` stores the changes made
through the API, including `pins`, in the structure of `state_schema`. `values` and `cluster` parse
single values, and `validation` adapts pydantic. `manager` merges the sources, and `name_resolution`
resolves switch names.
"""
