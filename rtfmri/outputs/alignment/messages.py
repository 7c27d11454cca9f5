"""What is said of an alignment."""

from collections.abc import Iterator

from rtfmri.core.messages import Message, alert

FAILED = "alignment_failed"
_LESS_EXACT = "With no T1 image, the template was fitted to the EPI itself, which is less exact."


def failure_text(reason: str, page: str | None = None) -> str:
    outlines = f" The outlines are in {page}." if page else ""
    return f"The alignment has failed, and is not used. {reason}{outlines}"


def of_summary(summary: Message, name: str, reference: str, page: str) -> Iterator[Message]:
    """Yield the ``alignment`` message of one whose files were written, and then its alerts."""
    sizes = ", ".join(f"{roi!r} ({count} voxels)" for roi, count in summary["rois"].items())
    what = "T1 image" if summary["method"] == "t1" else "template"
    outcome = "files are written" if summary["failure"] else f"{what} is aligned"
    yield {
        "type": "alignment",
        "name": name,
        "reference": reference,
        "method": summary["method"],
        "agreement": summary["agreement"],
        "rois": list(summary["rois"]),
        "text": f"The {outcome}{f', with {sizes}' if sizes else ''}. Check the outlines in {page}.",
    }
    if summary["failure"]:
        yield alert("warning", FAILED, f"The alignment has failed its checks. {summary['failure']}")
    if summary["method"] != "t1":
        yield alert("warning", "alignment_without_t1", _LESS_EXACT)
    yield from (alert("warning", "roi_partial", text) for text in summary["doubts"])
    yield from (alert("error", "roi_unplaced", text) for text in summary["refused_rois"].values())
