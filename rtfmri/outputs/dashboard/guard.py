"""Who may see the pages and work the controls."""

import ipaddress
import secrets

from starlette.datastructures import MutableHeaders
from starlette.requests import Request
from starlette.responses import PlainTextResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

PAGES = ("/", "/audience", "/report", "/alignment")
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data: blob:; base-uri 'none'; "
    "form-action 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cross-Origin-Opener-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


class Guard:
    """Keeps other web sites out, and with a `token`, everyone who lacks it."""

    def __init__(self, app: ASGIApp, token: str | None, port: int) -> None:
        self._app, self._token = app, token
        self._cookie = f"rtfmri-{port}"  # Cookies do not tell ports apart.

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_guarded(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in _HEADERS.items():
                    headers.setdefault(name, value)
            await send(message)

        request = Request(scope)
        answer = _from_elsewhere(request) or self._unauthorised(request) or self._app
        await answer(scope, receive, send_guarded)

    def _unauthorised(self, request: Request) -> Response | None:
        if self._token is None:
            # Another site can point a name of its own at this computer, and be same-origin with it.
            if _is_local(request.headers.get("host", "")):
                return None
            return PlainTextResponse("Open this page as 127.0.0.1 or localhost.", 403)
        if self._matches(request.query_params.get("token")) and request.scope["path"] in PAGES:
            # The token leaves the address bar, which may be on a projector.
            response = RedirectResponse(request.scope["path"], 303)
            response.set_cookie(self._cookie, self._token, httponly=True, samesite="lax")
            return response
        if self._matches(request.cookies.get(self._cookie)):
            return None
        return PlainTextResponse("Open the address that rtfmri printed, with its token.", 401)

    def _matches(self, given: str | None) -> bool:
        return secrets.compare_digest((given or "").encode(), (self._token or "").encode())


def _from_elsewhere(request: Request) -> Response | None:
    """Another site may link to a page, and do nothing else."""
    headers = request.headers
    own_origin = f"http://{headers.get('host')}"
    foreign = headers.get("origin", own_origin) != own_origin
    foreign |= headers.get("sec-fetch-site", "none") not in ("none", "same-origin")
    is_link = headers.get("sec-fetch-dest") == "document" and request.scope["path"] in PAGES
    if request.method in ("GET", "HEAD"):
        allowed = is_link or not foreign
    else:  # No form can send JSON, and a script that tries must first ask, and is refused.
        allowed = not foreign and headers.get("content-type") == "application/json"
    return None if allowed else PlainTextResponse("Only the dashboard's own pages may ask.", 403)


def _is_local(host: str) -> bool:
    name = host.rpartition(":")[0] if host.rpartition(":")[2].isdigit() else host
    try:
        return name.lower() == "localhost" or ipaddress.ip_address(name.strip("[]")).is_loopback
    except ValueError:
        return False
