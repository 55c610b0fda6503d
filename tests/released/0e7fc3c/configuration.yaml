p: 8
objective: throughput
method: paper
relaxation: multipath
paths: 3
detours: false
time_limit: 5
default_capacity: 10G
measure: false
min_gain: 0.1
enforce_rates: true
min_rate: 500k
weights: precise
max_buckets: 512
max_hosts: 100
max_hosts_per_port: 10
host_timeout: 60
probe_interval: 1
solver_timeout: 20
openflow: 1.3
first_table: 248
groups: 100-199
meters: 10000-19999
listen: 127.0.0.1:6654
api: 127.0.0.1:8654
token_file: /etc/splitctl/token
state_file: /var/lib/splitctl/state.json
links:
  - {src: 1, dst: 0x65, capacity: 40}
  - {source: 0000000000000010, target: 101, port: 2, bw: 1G}
demands:
  - {src: 1, dst: 2, rate: 12}
  - {src: 2, dst: 1}
host_ports:
  - {switch: 1, port: 7}
