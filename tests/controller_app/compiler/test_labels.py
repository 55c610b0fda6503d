"""An unused label stays for the packets that are still in a queue."""

from controller_app.compiler.labels import LABEL_GRACE_PERIOD, LabelAllocator
from controller_app.model.topology import Arc

PATH = Arc(1, 1, 101, 1), Arc(101, 2, 2, 1)


def test_label_reuse_restarts_grace_period():
    labels = LabelAllocator(range(1, 100))
    key = labels.label_path(PATH).hop.flow.key
    labels.free_unused_labels([], now=0)
    assert labels.label_path(PATH).hop.flow.key == key
    labels.free_unused_labels([], now=10 * LABEL_GRACE_PERIOD)
    assert key in labels.flows[101]
    labels.free_unused_labels([], now=11 * LABEL_GRACE_PERIOD)
    assert key not in labels.flows[101]
