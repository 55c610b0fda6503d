graph [
  label "Sample"
  node [
    id 0
    label "Zürich"
    Longitude 8.5
    Latitude 47.4
  ]
  node [
    id 1
    label "Gen&#232;ve"
    Longitude 6.1
    Latitude 46.2
  ]
  node [
    id 2
    label "Bern"
    Longitude 7.4
    Latitude 46.9
  ]
  node [
    id 3
    label "Basel"
    Longitude 7.6
    Latitude 47.6
  ]
  edge [
    source 0
    target 2
    LinkSpeed "10000"
    LinkSpeedUnits "M"
    LinkSpeedRaw 10000000000.0
  ]
  edge [
    source 2
    target 1
    LinkSpeed "2500"
    LinkSpeedUnits "M"
    LinkSpeedRaw 2500000000.0
  ]
  edge [
    source 0
    target 3
    LinkSpeed "1000"
    LinkSpeedUnits "M"
    LinkSpeedRaw 1000000000.0
  ]
  edge [
    source 3
    target 1
    LinkSpeed "622.08"
    LinkSpeedUnits "M"
    LinkSpeedRaw 622080000.0
  ]
  edge [
    source 3
    target 2
    LinkSpeed "155"
    LinkSpeedUnits "M"
    LinkSpeedRaw 155000000.0
  ]
]
