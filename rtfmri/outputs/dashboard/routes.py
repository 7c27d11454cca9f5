"""The dashboard's HTTP routes. All but those of the pages are internal, and may change."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import QueryParams
from starlette.requests import Request
from starlette.responses import FileResponse, PlainTextResponse, Response
from starlette.routing import Route

from rtfmri.core.errors import UserError
from rtfmri.core.limits import MAX_REQUEST_BYTES
from rtfmri.core.messages import encode
from rtfmri.core.worker import Packet
from rtfmri.outputs.dashboard.state import DashboardState, MapKey

if TYPE_CHECKING:
    from rtfmri.outputs.dashboard.scene import Scene

_STATIC = Path(__file__).with_name("static")
# Python takes these from the Windows registry, where ".js" is often plain text.
_MEDIA_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_REPORT_POLICY = (
    "default-src 'none'; img-src data:; style-src 'unsafe-inline'; frame-ancestors 'none'"
)
_NO_REPORT_TEXTS = {
    "/report": "A run's report is written when the run ends.",
    "/alignment": "No anatomy is aligned to this run so far.",
}
"""By the address of each report, what to say while there is none."""
_NOTHING_YET = 204


def make_app(state: DashboardState) -> Starlette:
    """Return the web application. It answers anyone, so it must be put behind a `Guard`."""
    routes = _static_routes() + _report_routes(state) + _state_routes(state) + _image_routes(state)
    # These are what a missing or malformed parameter raises.
    bad_request_errors = (ValueError, LookupError, TypeError)
    return Starlette(routes=routes, exception_handlers=dict.fromkeys(bad_request_errors, _refuse))


def _static_routes() -> list[Route]:
    """The two pages, with their scripts and styles."""
    routes = [_file_route("/", "operator.html"), _file_route("/audience", "audience.html")]
    for path in _STATIC.iterdir():
        if path.suffix in (".css", ".js"):
            routes.append(_file_route(f"/static/{path.name}", path.name))
    return routes


def _file_route(address: str, name: str) -> Route:
    def endpoint(request: Request) -> Response:
        path = _STATIC / name
        return FileResponse(path, media_type=_MEDIA_TYPES[path.suffix])

    return Route(address, endpoint)


def _report_routes(state: DashboardState) -> list[Route]:
    """The recorded reports of the newest run and of its alignment."""

    def report(request: Request) -> Response:
        address = request.url.path
        path = state.report_path(of_alignment=address == "/alignment")
        if path is None or not path.exists():
            return PlainTextResponse(_NO_REPORT_TEXTS[address], 404)
        return FileResponse(path, headers={"Content-Security-Policy": _REPORT_POLICY})

    return [Route(address, report) for address in _NO_REPORT_TEXTS]


def _state_routes(state: DashboardState) -> list[Route]:
    """The messages that pages poll for, the operator's commands, and the apps' pictures."""

    async def poll(request: Request) -> Response:
        query = request.query_params
        page = "operator" if query.get("page") == "operator" else "audience"
        since = max(int(query.get("since", 0)), 0)
        return _json(state.poll(query.get("epoch", ""), since, _map_keys(query), page))

    async def command(request: Request) -> Response:
        if int(request.headers["content-length"]) > MAX_REQUEST_BYTES:
            return PlainTextResponse("That is too long.", 413)
        fields = dict(await request.json())
        encode(fields)  # Python reads NaN, which could not be sent on.
        reply = await run_in_threadpool(state.send_command, fields)
        return _json(encode(reply))

    async def picture(request: Request) -> Response:
        content = state.picture(request.query_params["app"])
        return Response(content, 200 if content else _NOTHING_YET, media_type="image/jpeg")

    return [
        Route("/api/state", poll),
        Route("/api/order", command, methods=["POST"]),
        Route("/api/picture", picture),
    ]


def _image_routes(state: DashboardState) -> list[Route]:
    """What the newest run's `Scene` computes: voxels as bytes, and anything else as JSON."""

    def route(name: str, answer: "Callable[[Scene, QueryParams], Any]") -> Route:
        def endpoint(request: Request) -> Response:
            scene = state.scene()
            try:
                content = None if scene is None else answer(scene, request.query_params)
            except (OSError, UserError):  # The recording has failed, and an alert has said so.
                content = None
            if content is None:
                return Response(status_code=_NOTHING_YET)
            return Response(content) if isinstance(content, bytes) else _json(encode(content))

        return Route(f"/api/{name}", endpoint)

    def maps(query: QueryParams) -> list[Packet | None]:
        return [state.z_map(contrast, window) for contrast, window in _map_keys(query)]

    return [
        route("grid", lambda scene, query: scene.geometry()),
        route("volume", lambda scene, query: scene.newest_volume()),
        route("t1", lambda scene, query: scene.t1()),
        route("rois", lambda scene, query: scene.rois()),
        route("map", lambda scene, query: scene.z_scores(*maps(query))),
        route("voxel", lambda scene, query: scene.time_series(_voxel(query))),
        route("solid", lambda scene, query: scene.textures.geometry()),
        route("anatomy", lambda scene, query: scene.textures.anatomy),
        route("light", lambda scene, query: scene.light(maps(query))),
        route("peaks", lambda scene, query: scene.peaks(maps(query))),
        route("seed", lambda scene, query: scene.connectivity(_voxel(query))),
    ]


def _map_keys(query: QueryParams) -> list[MapKey]:
    pairs = json.loads(query.get("maps", "[]"))
    return [(str(contrast), bool(window)) for contrast, window in pairs]


def _voxel(query: QueryParams) -> tuple[int, int, int]:
    i, j, k = map(int, json.loads(query["at"]))
    return i, j, k


def _json(content: bytes) -> Response:
    return Response(content, media_type="application/json")


def _refuse(request: Request, error: Exception) -> Response:
    return PlainTextResponse("That request is not understood.", 400)
