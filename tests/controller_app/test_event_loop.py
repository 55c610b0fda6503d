"""The event loop alternates between events and steps."""

from types import SimpleNamespace

import pytest

from controller_app import event_loop


@pytest.mark.parametrize(("queue_delay", "expected_count"), [(0.0, 1), (1.0, 10)])
def test_slow_events_yield_to_step_unless_overdue(monkeypatch, queue_delay, expected_count):
    clock, handled = SimpleNamespace(now=0.0), []
    fake_time = SimpleNamespace(monotonic=lambda: clock.now, sleep=lambda seconds: None)
    monkeypatch.setattr(event_loop, "time", fake_time)

    def handle_event(event, now):
        clock.now += 0.1
        handled.append(event)

    def run_step(now):
        events.running = False
        return []

    events = event_loop.EventLoop(
        SimpleNamespace(busy=False, handle_event=handle_event, run_step=run_step), send_command=None
    )
    events.solver = SimpleNamespace(start_child=lambda: None)
    for number in range(10):
        events.post_event(number)
    clock.now += queue_delay
    events.run_forever()
    assert handled == list(range(expected_count))
