"""Loading a page's template, with what all reports share."""

from functools import cache

import jinja2

from rtfmri.outputs.report import pictures


@cache
def template(package: str, name: str) -> jinja2.Template:
    """It may include ``report.css``."""
    loaders = [jinja2.PackageLoader(each, ".") for each in (package, "rtfmri.outputs.report")]
    pages = jinja2.Environment(
        loader=jinja2.ChoiceLoader(loaders),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.filters["g"] = lambda value: f"{value + 0:.4g}".replace("-", "\u2212")
    return pages.get_template(
        name, globals={"POSITIVE": pictures.POSITIVE, "NEGATIVE": pictures.NEGATIVE}
    )
