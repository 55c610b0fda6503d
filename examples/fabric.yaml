# Three leaves and three spines, part of the way through an upgrade: spine1 is new,
# and one of leaf3's links has come up at a lower speed.
links:
  - {src: leaf1, dst: spine1, capacity: 100G}
  - {src: leaf1, dst: spine2, capacity: 40G}
  - {src: leaf1, dst: spine3, capacity: 40G}
  - {src: leaf2, dst: spine1, capacity: 100G}
  - {src: leaf2, dst: spine2, capacity: 40G}
  - {src: leaf2, dst: spine3, capacity: 40G}
  - {src: leaf3, dst: spine1, capacity: 100G}
  - {src: leaf3, dst: spine2, capacity: 40G}
  - {src: leaf3, dst: spine3, capacity: 10G}
demands:
  - {src: leaf1, dst: leaf2, rate: 90G}
  - {src: leaf1, dst: leaf3, rate: 45G}
  - {src: leaf2, dst: leaf3, rate: 30G}
  - {src: leaf3, dst: leaf1, rate: 60G}
