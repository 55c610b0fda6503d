"""Fast reroute: backups that switches use without the controller. See docs/explanation/backups.md.

Start at `computation`. For each hop of the compiled routes, `bypasses` finds and labels a backup,
and `failover` builds the rules. A switch's `overlay` holds them, and is merged over its other
rules. `stage` schedules this work. A destination label with two next hops has `alternates` instead.

No packet can loop, under any failures and at any point of a rollout:

- A label identifies a finite path suffix, and keeps its definition while any rule refers to it.
- A backup has its own labels, which no flow entry shadows. So a packet takes at most one backup.
- A failover group is never modified. A different backup gets a different group.

A failover group sends one copy, and a backup delivers to the same switches as the branch that it
replaces. So no broadcast is duplicated.
"""
