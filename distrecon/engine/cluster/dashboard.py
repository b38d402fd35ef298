"""Where Dask's own dashboard is."""

import re
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from distrecon.errors import InputError

if TYPE_CHECKING:
    from distributed import Client


def has_bokeh() -> bool:
    return find_spec("bokeh") is not None


def require_bokeh() -> None:
    if not has_bokeh():
        raise InputError('--dashboard needs another package: run pip install ".[notebook]" in a clone of distrecon')


def dashboard_link(client: "Client") -> str | None:
    """Return the link to the scheduler's dashboard, or None if it serves none. Dask would give a link even then."""
    if not (host := client.run_on_scheduler(_serving_host)):
        return None
    link = client.dashboard_link
    if client.scheduler and client.scheduler.address.startswith("inproc://") and host == "127.0.0.1":
        # Dask takes the host from the scheduler's address, which within a process is only a label.
        link = link.replace(client.scheduler.address.split("/")[2], host)
    return plain_link(link)


def _serving_host(dask_scheduler: Any) -> str | None:
    is_served = any("Bokeh" in type(served).__name__ for served in dask_scheduler.http_application.applications)
    return (dask_scheduler.http_server.address or "any") if is_served else None


def plain_link(link: Any) -> str | None:
    """A web address, or a path on Jupyter's own server, without the parts that may hold credentials.

    Links go into stores, and come back from them into pages.
    """
    found = isinstance(link, str) and re.fullmatch(r"(?:(https?://)(?:[^/?#]*@)?|(?=/[^/]))([^?#\s\\]+)([?#].*)?", link)
    return (found[1] or "") + found[2] if found and link.isprintable() else None
