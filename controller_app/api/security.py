"""Authentication, Host and Origin checks, and HTTP error handlers."""

import hmac
import ipaddress
from concurrent.futures import TimeoutError as LoopTimeout
from urllib.parse import urlsplit

from flask import Flask, Response, abort, jsonify, request
from werkzeug.exceptions import HTTPException

from controller_app.config.manager import ServiceUnavailableError
from splitcore import InputError, SplitcoreError

MAX_BODY_BYTES = 64 * 1024  # bytes; only a plan to pin needs a large body
MAX_PLAN_BYTES = (
    32 * 2**20
)  # of a plan to pin. The controller's own for 64 leaves by 16 has about 13 MiB.
_SECURITY_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


def _is_loopback_host(host: str) -> bool:
    try:
        name = urlsplit(f"//{host}").hostname or ""
        return name == "localhost" or ipaddress.ip_address(name).is_loopback
    except ValueError:
        return False


def _build_error_response(message: object, status: int) -> Response:
    response = jsonify(error=str(message))
    response.status_code = status
    if status == 401:
        response.headers["WWW-Authenticate"] = "Bearer"
    return response


def install_request_checks(app: Flask, token: str | None) -> None:
    """Make the app check each request's token or host, its origin and its size."""
    app.config["MAX_CONTENT_LENGTH"] = MAX_BODY_BYTES

    @app.before_request
    def check_request() -> None:
        host = request.headers.get("Host", "localhost")
        if token is None:
            # DNS rebinding: another site can resolve its own name to 127.0.0.1 and become
            # same-origin.
            if not _is_loopback_host(host):
                abort(403, "Host: without a token, only localhost or a loopback address will do")
        elif request.endpoint not in ("get_page", "static"):  # static files hold no data
            scheme, _, supplied_token = request.headers.get("Authorization", "").partition(" ")
            if (
                not hmac.compare_digest(supplied_token.encode(), token.encode())
                or scheme.lower() != "bearer"
            ):
                abort(401, "Authorization: send the controller's token as `Bearer TOKEN`")
        origin = request.headers.get("Origin")
        if origin is not None and origin.partition("://")[2] != host:
            abort(403, "Origin: another site's page may not use this API")
        max_bytes = MAX_PLAN_BYTES if request.endpoint == "changes.add_pins" else MAX_BODY_BYTES
        request.max_content_length = max_bytes
        if (request.content_length or 0) > max_bytes:
            abort(413, f"the body may hold at most {max_bytes} bytes")

    @app.after_request
    def add_security_headers(response: Response) -> Response:
        response.headers.update(_SECURITY_HEADERS)
        return response

    @app.errorhandler(HTTPException)
    def handle_http_error(error: HTTPException) -> Response:
        response = _build_error_response(error.description, error.code or 500)
        response.headers.update({k: v for k, v in error.get_headers() if k == "Allow"})
        return response

    app.register_error_handler(InputError, lambda error: _build_error_response(error, 400))
    app.register_error_handler(
        ServiceUnavailableError, lambda error: _build_error_response(error, 503)
    )
    app.register_error_handler(SplitcoreError, lambda error: _build_error_response(error, 500))
    app.register_error_handler(
        LoopTimeout, lambda _: _build_error_response("the event loop is stuck", 503)
    )
