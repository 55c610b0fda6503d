"""Count the pings that a link failure loses. Run it as root."""

from leaf_spine_topo import LeafSpine

from mininet_scenarios import open_network

with open_network(LeafSpine(leaves=2, spines=2, hosts=1), {"p": 8}) as network:
    network.cut_link("s1", "s102", delay=0.5)
    ping = network.run_command("h1", f"ping -q -c 100 -i 0.01 {network.hosts['h2']}")
    print(ping.stdout)
    print(network.get_link_events())
    for route in network.wait_for_plan()["routes"]:
        print([(path["nodes"], path["weight"]) for path in route["paths"]])
