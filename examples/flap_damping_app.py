"""A Ryu or os-ken app that drains unstable links: splitctl run examples/flap_damping_app.py"""

from collections import Counter

from controller_app import northbound

MAX_FLAPS = 2


class FlapDamping(northbound.App):
    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.links, self.up_counts = set(), Counter()

    @northbound.set_ev_cls(northbound.EventTopologyChanged)
    def handle_topology_change(self, event):
        links = {(link.src, link.dst) for link in event.links if link.src < link.dst}
        restored, self.links = links - self.links, links
        for link in restored:
            self.up_counts[link] += 1
            if self.up_counts[link] > MAX_FLAPS:
                del self.up_counts[link]
                northbound.get_controller().add_drain(*link)

    @northbound.set_ev_cls(northbound.EventPlanChanged)
    def handle_plan_change(self, event):
        for pair in event.changed:
            self.logger.info("new split for %s: %s", pair, event.splits.get(pair))
