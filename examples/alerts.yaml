# Prometheus alerts for the controller. docs/guides/service.md says how to load them.
# They expect one scrape job, called splitctl, for the controllers of one network.
groups:
  - name: splitctl
    rules:
      - alert: SplitcoreControllerDown
        expr: up{job="splitctl"} == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The controller at {{ $labels.instance }} does not answer"

      # This also fires when there are no metrics at all.
      - alert: SplitcoreNobodyLeads
        expr: absent(splitcore_role{role=~"single|leader"} == 1)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No controller is the leader, so new hosts wait and no plan follows a failure"

      # A standby changes no switch and confirms nothing, so its view raises none of the next seven.
      - alert: SplitcoreHealthCritical
        expr: >
          splitcore_health{state="critical"} == 1
          unless on (instance) splitcore_role{role="standby"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Traffic is lost, or the controller has no control; splitctl status says why"

      - alert: SplitcoreHealthDegraded
        expr: >
          splitcore_health{state="degraded"} == 1
          unless on (instance) splitcore_role{role="standby"} == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The network has less capacity or redundancy than it should; splitctl status says why"

      - alert: SplitcorePlanUnconfirmed
        expr: >
          splitcore_plan_confirmed == 0
          unless on (instance) splitcore_role{role="standby"} == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The switches do not hold the current plan; splitctl status says why"

      - alert: SplitcoreSwitchDown
        expr: >
          splitcore_switch_up == 0
          unless on (instance) splitcore_role{role="standby"} == 1
        # The controller forgets a lost switch within five minutes, and the alert ends with it.
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "Switch {{ $labels.switch }} does not answer the controller"

      - alert: SplitcoreLinksDown
        expr: >
          splitcore_links_down > 0
          unless on (instance) splitcore_role{role="standby"} == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Links that do not work: {{ $value }}"

      - alert: SplitcoreLinkFull
        expr: >
          avg_over_time(splitcore_link_utilisation_ratio{kind="measured"}[5m]) > 0.9
          unless on (instance) splitcore_role{role="standby"} == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The link from {{ $labels.src }} to {{ $labels.dst }} is over 90% full"

      - alert: SplitcoreStandingWarning
        expr: >
          splitcore_warnings > 0
          unless on (instance) splitcore_role{role="standby"} == 1
        for: 15m
        labels: {severity: info}
        annotations:
          summary: "The controller has a warning that lasts; splitctl status shows it"

      - alert: SplitcoreRulesRefused
        expr: increase(splitcore_switch_errors_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A switch rejected a rule; its tables may be full"

      - alert: SplitcoreRulesDrifted
        expr: increase(splitcore_drifted_rules_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Something else changed the controller's rules in a switch"

      - alert: SplitcoreSolverFailed
        expr: increase(splitcore_solver_errors_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The solver gave no plan, so the routes stayed as they were"
