"""A user's Mininet `Topo` or cable list, with hosts."""

from collections import Counter

import pytest

from mininet_scenarios.cli import main
from mininet_scenarios.flows.arrivals import FlowArrival
from mininet_scenarios.harness.flow_design import generate_trial_flows
from mininet_scenarios.network.topology import HostSpec
from mininet_scenarios.traffic.ideal_time import IdealTimeModel
from tests.mininet_scenarios.test_arguments import parse_experiment

TOPO_SOURCE = """\
from mininet.topo import Topo

class Pods(Topo):
    def build(self, host_count=2, bw=4):
        left, right = self.addSwitch("left7"), self.addSwitch("right", dpid="1f")
        for spine in "s3", "spine4":
            self.addLink(left, self.addSwitch(spine), bw=bw)
            self.addLink(right, spine, bw=bw, delay="1ms")
        for n in range(host_count):
            self.addLink(self.addHost(f"web{n}", ip=f"10.1.{n}.1/24"), left, bw=1)
        self.addLink(self.addHost("db", mac="02:00:00:00:0A:0B"), right)

topos = {"pods": Pods}
"""


@pytest.fixture
def topo_path(tmp_path):
    (tmp_path / "pods.py").write_text(TOPO_SOURCE)
    return str(tmp_path / "pods.py")


def test_topo_keeps_names_ids_hosts_and_bandwidths(topo_path):
    runner = parse_experiment("--custom", topo_path, "--topo=pods,3,bw=5", "--traffic=web-search")
    (setup,) = runner.setups
    topology = setup.topology
    assert topology.names == {7: "left7", 31: "right", 3: "s3", 4: "spine4"}
    assert ([link.capacity for link in topology.links], topology.keeps_names) == ([5] * 4, True)
    assert topology.hosts == [31, 7, 7, 7]
    assert topology.host_specs[:2] == [
        HostSpec("db", mac="02:00:00:00:0a:0b"),
        HostSpec("web0", 1, 1, "10.1.0.1/24"),
    ]
    assert any("delay options are not emulated" in note for note in setup.notes)
    # The hosts' links of 1 Mb/s, and not the fabric, set the default load of 0.7.
    assert setup.workloads[0].demands == pytest.approx({(7, 31): 2.1, (31, 7): 2.1})
    flows = generate_trial_flows(setup, setup.workloads[0], runner.options, 0)
    assert {(f.src, f.dst) for f in flows} == {p for n in (2, 3, 4) for p in ((1, n), (n, 1))}
    ideal_time = IdealTimeModel(topology).compute_time(FlowArrival(0, 2, 1, 144_800))
    assert ideal_time == pytest.approx(151_400 * 8 / 1e6, rel=0.01)


def test_file_with_one_topo_needs_no_flags_and_built_in_topo_no_file(topo_path):
    assert len(parse_experiment(topo_path).setups[0].topology.hosts) == 3
    (setup,) = parse_experiment("--topo=linear,3,2").setups
    assert setup.topology.switches == [1, 2, 3]
    assert Counter(setup.topology.hosts) == {1: 2, 2: 2, 3: 2}


def test_cable_list_keeps_hosts_and_their_demands(tmp_path):
    (tmp_path / "links.csv").write_text("src,dst,bw\nh1,s5,9\nh2,s5,9\nh3,s2,9\ns5,s2,8\n")
    (tmp_path / "demands.csv").write_text("src,dst,rate\nh1,h3,1\nh2,h3,3\nh1,h2,1\n")
    (setup,) = parse_experiment(f"{tmp_path}/links.csv", f"--demands={tmp_path}/demands.csv").setups
    assert (setup.topology.switches, setup.topology.hosts) == ([2, 5], [5, 5, 2])
    assert setup.distribute_to_hosts(setup.workloads[0].demands) == {(1, 3): 1, (2, 3): 3}


@pytest.mark.parametrize(
    ("old", "new", "topo", "message"),
    [
        ("", "", "pod", "did you mean 'pods'?"),
        ("", "", "pods,two", "pods.py, line 9: TypeError"),
        ("(Topo):", "(Topo)", "pods", "pods.py, line 3: expected ':'"),
        ("10.1.{n}.1", "10.1.{n}", "pods", "host web0: invalid ip"),
        ("Pods}", "dict}", "pods", "expected a Topo, got dict"),
        ("topos =", "from mininet.net import Mininet; Mininet(); topos =", "pods", "line 13"),
    ],
)
def test_invalid_topo_exits_2_with_reason(tmp_path, capsys, old, new, topo, message):
    (tmp_path / "pods.py").write_text(TOPO_SOURCE.replace(old, new))
    assert main(["run", f"--custom={tmp_path}/pods.py", f"--topo={topo}"]) == 2
    assert message in capsys.readouterr().err
