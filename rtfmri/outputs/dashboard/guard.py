"""Access control: who may see the pages and work the controls."""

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
    """ASGI middleware that keeps other web sites out, and adds security headers to each response.

    Parameters
    ----------
    app
        Answers the requests that are let in.
    token
        The secret that a browser must first give in a page's address, and then in a cookie.
        With None, only requests that name this computer as their host are let in.
    port
        The dashboard's port.
    """

    def __init__(self, app: ASGIApp, token: str | None, port: int) -> None:
        self._app = app
        self._token = token
        self._cookie = f"rtfmri-{port}"  # Cookies do not tell ports apart.

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_guarded(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in _HEADERS.items():
                    headers.setdefault(name, value)
            await send(message)

        request = Request(scope)
        response: Response | None
        if _is_forbidden_cross_site(request):
            response = PlainTextResponse("Only the dashboard's own pages may ask.", 403)
        else:
            response = self._authenticate(request)
        answer = self._app if response is None else response
        await answer(scope, receive, send_guarded)

    def _authenticate(self, request: Request) -> Response | None:
        """Return None to let a request in, or else a refusal or the redirect that logs it in."""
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


def _is_forbidden_cross_site(request: Request) -> bool:
    """Tell whether another site may be behind a request. It may link to a page, and no more."""
    headers = request.headers
    own_origin = f"http://{headers.get('host')}"
    has_other_origin = headers.get("origin", own_origin) != own_origin
    has_other_site = headers.get("sec-fetch-site", "none") not in ("none", "same-origin")
    is_foreign = has_other_origin or has_other_site
    if request.method in ("GET", "HEAD"):
        is_link = headers.get("sec-fetch-dest") == "document" and request.scope["path"] in PAGES
        return is_foreign and not is_link
    # No form can send JSON, and a script that tries must first ask, and is refused.
    return is_foreign or headers.get("content-type") != "application/json"


def _is_local(host: str) -> bool:
    """Tell whether a Host header, with or without a port, names the loopback interface."""
    name, _, port = host.rpartition(":")
    if not port.isdigit():
        name = host
    try:
        return name.lower() == "localhost" or ipaddress.ip_address(name.strip("[]")).is_loopback
    except ValueError:
        return False
