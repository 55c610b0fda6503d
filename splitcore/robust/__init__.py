"""Plans that are robust to traffic changes or failures. Each starts from a nominal plan.

`path_choices` selects the further paths that such a plan may use. `forecast` turns a history into
demand scenarios, and `hedging` optimizes for them. `repair` is the controller's rule for moving
weight after a failure, and `post_failure` applies it to a whole plan. `protection` minimizes the
worst post-failure peak, by `local_search` or by `enumeration` of each user's `failure_loads`,
unless the `lower_bound` shows that nothing can be gained. `tie_break` lowers that peak for a
default plan, among plans of equal nominal peak. Both searches change a `failure_state` by `moves`
that lower a `failure_cost`.
"""
