"""The HTTP client with which `splitctl` and the lab call a controller's API.

It uses `http.client`, which imports faster than the libraries built on it. That also applies no
proxy and follows no redirect, so the token reaches only the given address.
"""

import http.client
import json
from contextlib import closing
from typing import NamedTuple


class HttpResponse(NamedTuple):
    """A complete response, with any status."""

    status: int
    content_type: str
    text: str


def send_request(
    address: str, method: str, path: str, body: object, timeout: float, token: str = ""
) -> HttpResponse:
    """Send `body` as JSON, unless it is None, to `address` (HOST:PORT).

    Raises OSError if the connection fails, and `http.client.HTTPException` for a malformed reply.
    """
    data = None if body is None else json.dumps(body).encode()
    headers = {"Content-Type": "application/json"} if data else {}
    headers |= {"Authorization": f"Bearer {token}"} if token else {}
    with closing(http.client.HTTPConnection(address, timeout=timeout)) as connection:
        connection.request(method, path, data, headers | {"Connection": "close"})
        response = connection.getresponse()
        text = response.read().decode(errors="replace")
        return HttpResponse(response.status, response.headers.get_content_type(), text)
