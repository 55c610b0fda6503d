"""An ordinary Mininet topology: a leaf-spine in which each leaf has one slow uplink."""

from mininet.topo import Topo


class LeafSpine(Topo):
    """Leaves s1, s2, ... and spines s101, s102, ..., with `hosts` hosts on each leaf."""

    def build(self, leaves=4, spines=3, hosts=2):
        """Add the nodes, and links whose `bw` is in Mb/s."""
        spine_names = [self.addSwitch(f"s{101 + index}") for index in range(spines)]
        for leaf in range(leaves):
            switch = self.addSwitch(f"s{leaf + 1}")
            for index, spine in enumerate(spine_names):
                self.addLink(switch, spine, bw=1 if index == leaf % spines else 3)
            for index in range(hosts):
                self.addLink(self.addHost(f"h{leaf * hosts + index + 1}"), switch)


topos = {"leafspine": LeafSpine}
