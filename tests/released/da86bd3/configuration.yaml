p: 8
objective: balance
method: best
relaxation: multipath
paths: 3
detours: false
time_limit: 5
max_stretch: 1.5
detour_above: 0.5
hedge: false
backups: false
protect: links
default_capacity: 10G
measure: false
min_gain: 0.1
enforce_rates: true
min_rate: 500k
weights: slots
slots: 32
max_buckets: 512
max_hosts: 100
max_hosts_per_port: 10
host_timeout: 60
probe_interval: 1
solver_timeout: 20
openflow: 1.4
first_table: 248
check_tables: false
groups: 100-199
meters: 10000-19999
labels: 200-299
listen: 127.0.0.1:6654
api: 127.0.0.1:8654
token_file: /etc/splitctl/token
state_file: /var/lib/splitctl/state.json
links:
  - {src: 1, dst: 0x65, capacity: 40, cost: 2.5}
  - {src: 1, dst: 102, cost: 3}
  - {source: leaf2, target: 101, port: 2, bw: 1G}
demands:
  - {src: 1, dst: 2, rate: 12}
host_ports:
  - {switch: 1, port: 7}
  - {switch: 1, port: 8, vlans: [10, 20-21]}
hosts:
  - {mac: "02:00:00:00:00:09", vlan: 10, switch: 1, port: 8}
cluster:
  etcd: ["https://127.0.0.1:2379", "https://127.0.0.1:2389"]
  prefix: /fabric
  name: first
  lease: 5
  ca_file: /etc/splitctl/ca.pem
  cert_file: /etc/splitctl/client.pem
  key_file: /etc/splitctl/client.key
  user: splitctl
  password_file: /etc/splitctl/password
