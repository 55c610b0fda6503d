"""The framework binding and the OpenFlow wire format. No other package depends on either.

`framework` selects Ryu or os-ken, and `manager` starts it. `colocated_apps` adapts other loaded
apps. `connections` assigns each switch one `session`, and `versions` reports switches with no
common OpenFlow version. A session sends with `encoder`, and its `receiver` decodes with `decoder`,
`readback` (installed rules) and `table_features` (table capabilities). Both use `transactions`
(reply matching), `multipart_limits` (reply size limits), `roles`, `frames` (LLDP) and
`neighbor_frames` (ARP and Neighbor Discovery).
"""
