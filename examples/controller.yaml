# splitctl run --config examples/controller.yaml
# Every key is optional; docs/reference/configuration.md lists them all.
p: 16
objective: balance

# Capacities, by datapath id. Other links take their tc rate or their port's speed.
links:
  - {src: 1, dst: 101, capacity: 10}
  - {src: 0x2, dst: 0000000000000065, capacity: 2.5 Mb/s}

# Declared demands. Other pairs are measured.
demands:
  - {src: 1, dst: 2, rate: 12}
