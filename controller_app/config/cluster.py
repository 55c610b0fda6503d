"""The values under the configuration's key `cluster`."""

from urllib.parse import urlsplit

from splitcore import InputError
from splitcore.text.messages import quote_value


def parse_endpoints(value: object) -> list[str]:
    """Read one endpoint, or several with commas between them, as etcdctl does."""
    if "@" in str(value):  # Not quoted, as it holds a password.
        raise InputError("an endpoint may hold no credentials; use `user` and `password_file`")
    return [_parse_endpoint(text.strip()) for text in str(value).split(",")]


def _parse_endpoint(text: str) -> str:
    try:
        url = urlsplit(text if "://" in text else f"http://{text}")
        is_valid = url.scheme in ("http", "https") and url.hostname and url.port != 0
    except ValueError:
        is_valid = False
    if not is_valid or url.path.strip("/") or url.query or url.fragment or len(text.split()) > 1:
        raise InputError(f"{quote_value(text)} is not an endpoint such as https://10.0.0.1:2379")
    return f"{url.scheme}://{url.netloc}"


def parse_single_line(value: object) -> str:
    """Parse a name or a key prefix."""
    if not (text := str(value).strip()) or len(text) > 100 or not text.isprintable():
        raise InputError(f"{quote_value(value)} is not one line of 1 to 100 characters")
    return text
