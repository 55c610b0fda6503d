"""Random packet loss on a link, for kernels without netem."""

from mininet_scenarios.network.system import run_command


def add_packet_loss(interface, loss_rate):
    """Drop `loss_rate` of an interface's egress packets, before its counters count them."""
    load_random = "32 0 0 4294963256"
    skip_one_if_above = f"37 1 0 {round(loss_rate * 2**32)}"
    program = f"4,{load_random},{skip_one_if_above},6 0 0 2,6 0 0 0"  # and then drop, or pass
    _add_egress_filter(interface, program)


def drop_labeled_ipv4(interface):
    """Drop an interface's labeled IPv4 packets, and pass LLDP of every size."""
    load_inner_ethertype, skip_one_unless_ipv4 = "40 0 0 16", "21 0 1 2048"
    _add_egress_filter(
        interface, f"4,{load_inner_ethertype},{skip_one_unless_ipv4},6 0 0 2,6 0 0 0"
    )


def _add_egress_filter(interface, program):
    run_command("tc", "qdisc", "replace", "dev", interface, "clsact")
    run_command("tc", "filter", "add", "dev", interface, "egress", "bpf", "da", "bytecode", program)


def remove_packet_loss(interface):
    run_command("tc", "filter", "del", "dev", interface, "egress")


def cross_connect(a, b):
    """Redirect the ingress traffic of each of the interfaces `a` and `b` to the other's egress."""
    for near, far in (a, b), (b, a):
        match_all = "protocol", "all", "u32", "match", "u32", "0", "0"
        redirect_action = "action", "mirred", "egress", "redirect", "dev", far
        run_command("tc", "qdisc", "replace", "dev", near, "clsact")
        run_command("tc", "filter", "add", "dev", near, "ingress", *match_all, *redirect_action)
