"""The addresses. All but the pages are internal, and may change."""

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
from rtfmri.outputs.dashboard.state import DashboardState

if TYPE_CHECKING:
    from rtfmri.outputs.dashboard.scene import Scene

_STATIC = Path(__file__).with_name("static")
# Python takes these from the Windows registry, where ".js" is often plain text.
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_REPORT_POLICY = (
    "default-src 'none'; img-src data:; style-src 'unsafe-inline'; frame-ancestors 'none'"
)
_REPORTS = {
    "/report": "A run's report is written when the run ends.",
    "/alignment": "No anatomy is aligned to this run so far.",
}
_NOTHING_YET = 204


def make_app(board: DashboardState) -> Starlette:
    async def state(request: Request) -> Response:
        query = request.query_params
        page = "operator" if query.get("page") == "operator" else "audience"
        since = max(int(query.get("since", 0)), 0)
        return _json(board.state(query.get("epoch", ""), since, _map_keys(query), page))

    async def order(request: Request) -> Response:
        if int(request.headers["content-length"]) > MAX_REQUEST_BYTES:
            return PlainTextResponse("That is too long.", 413)
        fields = dict(await request.json())
        encode(fields)  # Python reads NaN, which could not be sent on.
        return _json(encode(await run_in_threadpool(board.order, fields)))

    async def picture(request: Request) -> Response:
        content = board.picture(request.query_params["app"])
        return Response(content, 200 if content else _NOTHING_YET, media_type="image/jpeg")

    def report(request: Request) -> Response:
        address = request.url.path
        if (path := board.report_path(address == "/alignment")) is None or not path.exists():
            return PlainTextResponse(_REPORTS[address], 404)
        return FileResponse(path, headers={"Content-Security-Policy": _REPORT_POLICY})

    def of_scene(name: str, answer: "Callable[[Scene, QueryParams], Any]") -> Route:
        def endpoint(request: Request) -> Response:
            scene = board.scene()
            try:
                content = None if scene is None else answer(scene, request.query_params)
            except (OSError, UserError):  # The recording has failed, and an alert has said so.
                content = None
            if content is None:
                return Response(status_code=_NOTHING_YET)
            return Response(content) if isinstance(content, bytes) else _json(encode(content))

        return Route(f"/api/{name}", endpoint)

    def maps(query: QueryParams) -> list[Any]:
        return [board.z_map(*key) for key in _map_keys(query)]

    files = {"/": "operator.html", "/audience": "audience.html"}
    files |= {f"/static/{path.name}": path.name for path in _STATIC.glob("*.[cj]s*")}
    routes = [
        *(Route(address, _file(name)) for address, name in files.items()),
        *(Route(address, report) for address in _REPORTS),
        Route("/api/state", state),
        Route("/api/order", order, methods=["POST"]),
        Route("/api/picture", picture),
        of_scene("grid", lambda scene, query: scene.geometry()),
        of_scene("volume", lambda scene, query: scene.newest()),
        of_scene("t1", lambda scene, query: scene.t1()),
        of_scene("rois", lambda scene, query: scene.rois()),
        of_scene("map", lambda scene, query: scene.z_scores(*maps(query))),
        of_scene("voxel", lambda scene, query: scene.course(_point(query))),
        of_scene("solid", lambda scene, query: scene.solid.geometry()),
        of_scene("anatomy", lambda scene, query: scene.solid.anatomy),
        of_scene("light", lambda scene, query: scene.light(maps(query))),
        of_scene("peaks", lambda scene, query: scene.peaks(maps(query))),
        of_scene("seed", lambda scene, query: scene.connectivity(_point(query))),
    ]
    return Starlette(
        routes=routes,
        exception_handlers=dict.fromkeys((ValueError, LookupError, TypeError), _refuse),
    )


def _file(name: str) -> Callable[[Request], Response]:
    return lambda request: FileResponse(_STATIC / name, media_type=_TYPES[Path(name).suffix])


def _map_keys(query: QueryParams) -> list[tuple[str, bool]]:
    return [
        (str(contrast), bool(window)) for contrast, window in json.loads(query.get("maps", "[]"))
    ]


def _point(query: QueryParams) -> tuple[int, int, int]:
    i, j, k = map(int, json.loads(query["at"]))
    return i, j, k


def _json(content: bytes) -> Response:
    return Response(content, media_type="application/json")


def _refuse(request: Request, error: Exception) -> Response:
    return PlainTextResponse("That request is not understood.", 400)
