"""Compiles a plan into each switch's desired rules.

Start at `rule_compiler`, which runs each `stage` on the `intent`: `switching_stage`, `pair_stage`,
and those that other packages add.

It routes unplanned pairs with `local_routes`, fits the splits to
`group_table_limits`, and assigns `labels` to paths; `label_exhaustion` keeps one path per pair when
labels run out. `pairs` builds each pair's rules, with bucket `weights`, `bucket_replication` or
`slots`, and `edge` builds the host-facing rules. `id_allocator` assigns group ids, meter ids and
aliases. `group_repair` removes failed paths from a group, and `route_decoder` recovers routes from
installed rules. The tables are declared in `model.pipeline`. The operator's splits come from
`pinned`, and override the plan's.

On a large fabric, `shared_routes` gives the idle pairs shared groups. They follow
`destination_routes`, under `destination_labels`.
"""
