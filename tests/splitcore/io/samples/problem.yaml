directed: false
links:
  - src: Zürich
    dst: Bern
    capacity: 10G
  - src: Bern
    dst: Genève
    capacity: 2.5 Gb/s
  - src: Zürich
    dst: Basel
    capacity: 1000Mbps
  - src: Basel
    dst: Genève
    capacity: 622.08
  - src: Basel
    dst: Bern
    capacity: 155
demands:
  - {src: Zürich, dst: Genève, rate: 1234.5}
  - {src: Genève, dst: Zürich, rate: 800}
  - {src: Basel, dst: Bern, rate: 12.25}
