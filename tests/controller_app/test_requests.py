"""A request has exactly one outcome."""

from controller_app.model import messages as m
from controller_app.requests import INITIAL_TIMEOUT, MAX_PENDING_STATS_REQUESTS, RequestTracker


def test_reply_matches_once_and_cancels_timeout():
    requests = RequestTracker()
    sent = requests.register_request(m.AuditRequest(1, 7), 0)
    reply = m.AuditReply(1, 7, (), number=sent.number)
    assert requests.match_reply(reply, 1) == (True, [])
    assert requests.match_reply(reply, 1) == (False, [])
    assert requests.expire_requests(10 * INITIAL_TIMEOUT) == []


def test_request_times_out_once_and_late_reply_is_ignored():
    requests = RequestTracker()
    sent = requests.register_request(m.StatsRequest(1), 0)
    requests.extend_deadlines(5)
    assert requests.expire_requests(INITIAL_TIMEOUT + 4) == []
    (failure,) = requests.expire_requests(INITIAL_TIMEOUT + 6)
    assert (failure.request, failure.persistent) == (sent, True)
    assert requests.expire_requests(10 * INITIAL_TIMEOUT) == []
    assert requests.match_reply(m.StatsReply(1, number=sent.number), 99) == (False, [])


def test_reply_fails_older_pending_requests():
    requests = RequestTracker()
    lost, other_switch_request, later = (
        requests.register_request(m.StatsRequest(switch), 0) for switch in (1, 2, 1)
    )
    is_pending, (failure,) = requests.match_reply(m.StatsReply(1, number=later.number), 1)
    assert (is_pending, failure.request, failure.persistent) == (True, lost, False)
    assert [failure.request for failure in requests.expire_requests(INITIAL_TIMEOUT + 1)] == [
        other_switch_request
    ]


def test_timeout_doubles_after_reconnect():
    requests = RequestTracker()
    requests.register_request(m.FullStateRequest(1), 0)
    assert requests.expire_requests(INITIAL_TIMEOUT + 1)
    requests.cancel_requests(1)
    requests.register_request(m.FullStateRequest(1), 100)
    assert not requests.expire_requests(100 + 2 * INITIAL_TIMEOUT - 1)


def test_stats_requests_to_unresponsive_switch_are_throttled():
    requests = RequestTracker()
    assert all(
        requests.register_request(m.StatsRequest(1), 0) for _ in range(MAX_PENDING_STATS_REQUESTS)
    )
    assert requests.register_request(m.StatsRequest(1), 0.5) is None
    assert requests.register_request(m.StatsRequest(2), 0.5) and requests.register_request(
        m.FullStateRequest(1), 0.5
    )
    assert requests.register_request(m.StatsRequest(1), 1)
