"""What every request must pass, and the headers that every answer carries."""

import hmac
import re
from http import HTTPStatus
from ipaddress import ip_address

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from recorder.comtrade import ComtradeError
from recorder.outputs.child.link import RequestError

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
    "Server": "recorder",
}


def guard(token: str | None) -> Middleware:
    @web.middleware
    async def guarded(request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            _admit(request, token)
            return await handler(request)
        except RequestError as refusal:
            status, message = refusal.status, refusal.message
        except web.HTTPException as error:
            status = error.status
            message = f"{HTTPStatus(status).phrase}. docs/web.md lists the paths and their methods."
        except ComtradeError as error:
            status, message = 422, f"The record cannot be read or converted: {error.cause}."
        except OSError as error:
            status, message = 503, f"The file cannot be read or written: {error.strerror}."
        except MemoryError:
            status, message = 503, "There is not enough memory for this. Download the CFF."
        headers = {"WWW-Authenticate": "Bearer"} if status == 401 else {}
        return web.json_response({"error": message}, status=status, headers=headers)

    return guarded


async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)
    response.headers.setdefault("Cache-Control", "no-store")


def _admit(request: web.Request, token: str | None) -> None:
    headers = request.headers
    host = headers.get("Host", "localhost").lower()
    # Another site can point its own name at this address, and the browser then trusts it.
    if token is None and not _is_loopback(host):
        raise RequestError(403, "Open this page as localhost or 127.0.0.1, or set `web.token`.")
    if request.match_info.route.name in ("page", "static"):
        return  # the same for everyone, and a link from elsewhere may lead to it
    origin = headers.get("Origin", f"//{host}").lower()
    fetched_from = headers.get("Sec-Fetch-Site", "none")
    if origin.partition("//")[2] != host or fetched_from not in ("same-origin", "none"):
        raise RequestError(403, "Requests from other sites are refused.")
    if token and request.match_info.route.name not in ("health", "ready"):
        scheme, _, given = headers.get("Authorization", "").partition(" ")
        matches = hmac.compare_digest(given.strip().encode(errors="replace"), token.encode())
        if scheme.lower() != "bearer" or not matches:
            raise RequestError(
                401, "This needs the token, in the header `Authorization: Bearer TOKEN`."
            )


def _is_loopback(host: str) -> bool:
    name = re.sub(r":\d+\Z", "", host)
    try:
        return name == "localhost" or ip_address(name.strip("[]")).is_loopback
    except ValueError:
        return False
