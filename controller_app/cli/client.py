"""Requests to a running controller's API."""

import http.client
import json
import os
from typing import Any

from controller_app.model.settings import TcpAddress
from splitcore import InputError, SplitcoreError
from splitcore.http_client import send_request

TIMEOUT = 60  # a preview waits for the solver


class ApiClient:
    """A JSON client for one controller, which sends `token` or else `SPLITCTL_TOKEN`."""

    def __init__(self, address: TcpAddress, token: str | None = None) -> None:
        self._token = token
        self._address = address

    def send_request(self, method: str, path: str, body: object = None) -> Any:
        """Send a request to a path under `/api/v1/`, and return the decoded answer.

        Raises InputError if the controller rejects the input, and SplitcoreError on other failures.
        """
        token = self._token or os.environ.get("SPLITCTL_TOKEN", "").strip()
        if not (token.isascii() and token.isprintable()):
            raise InputError("SPLITCTL_TOKEN: a token is one line of ASCII characters")
        address = str(self._address)
        try:
            response = send_request(address, method, f"/api/v1/{path}", body, TIMEOUT, token)
            document = json.loads(response.text)
            if response.status < 300:
                return document
            message = document["error"]
        except OSError as error:
            raise SplitcoreError(
                f"no controller answers at {address} ({error.strerror or error});"
                " start one with `splitctl run`, or give its address with --api"
            ) from None
        except ValueError, KeyError, TypeError, http.client.HTTPException:
            raise SplitcoreError(f"what answers at {address} is not a controller's API") from None
        if response.status == 401:
            raise SplitcoreError("set SPLITCTL_TOKEN to the controller's token")
        raise (InputError if response.status < 500 else SplitcoreError)(message)

    def get_document(self, path: str) -> Any:
        """Fetch the document at a path under `/api/v1/`."""
        return self.send_request("GET", path)
