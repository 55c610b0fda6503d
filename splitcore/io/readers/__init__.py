"""One reader for each file format. Each returns an unvalidated `RawNetwork` or `RawTraffic`.

They build on `document` (JSON and YAML), `xml_parser`, `archives` and `graph` (attributes). Tabular
formats are in `tables`. Start with `native`, the project's own format.
"""
