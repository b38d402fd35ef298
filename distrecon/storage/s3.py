"""S3. Listing and deleting call its API directly, since s3fs spends more requests on them, and hides failures."""

import os
import weakref
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from distrecon.errors import DistreconError

from .backend import Entry
from .remote import REQUESTS_AT_ONCE, Remote, located

_ATTEMPTS = 10
_LISTING_SECONDS = 30
# S3's limit for one DeleteObjects.
_DELETES_AT_ONCE = 1000


class S3(Remote):
    def __init__(self) -> None:
        self.file_systems: weakref.WeakSet[Any] = weakref.WeakSet()

    def options(self) -> dict[str, Any]:
        attempts = {} if "AWS_MAX_ATTEMPTS" in os.environ else {"total_max_attempts": _ATTEMPTS}
        retries = {"mode": os.environ.get("AWS_RETRY_MODE", "standard"), **attempts}
        return {
            # A folder's listing answers `exists` and `stat` for its files, until `forget_listings`.
            "listings_expiry_time": _LISTING_SECONDS,
            # With more, s3fs asks for an object's size before it reads it.
            "max_concurrency": 1,
            "config_kwargs": {"retries": retries, "max_pool_connections": 2 * REQUESTS_AT_ONCE},
        }

    def forget_listings(self) -> None:
        """Clear s3fs's cache on its own thread, before any later request."""
        for files in list(self.file_systems):
            files.loop.call_soon_threadsafe(files.invalidate_cache)

    def entries(self, folder: Path) -> dict[str, Entry]:
        # A console makes a folder as an empty object, which is no entry of that folder.
        return {key.rstrip("/"): entry for key, entry in objects(*located(folder), deep=False) if key.rstrip("/")}

    def files_below(self, folder: Path) -> dict[str, Entry]:
        return {key: entry for key, entry in objects(*located(folder), deep=True) if key and not key.endswith("/")}

    def remove(self, paths: Sequence[Path]) -> None:
        if paths:
            delete(located(paths[0])[0], [located(path)[1] for path in paths])

    def remove_tree(self, path: Path) -> None:
        files, name = located(path)
        delete(files, [*(f"{name}/{key}" for key, _ in objects(files, name, deep=True)), name])


def objects(files: Any, folder: str, deep: bool) -> Iterator[tuple[str, Entry]]:
    """List the keys below a folder. Unless `deep`, a subfolder is one key that ends in a slash."""
    bucket, _, key = folder.partition("/")
    prefix = f"{key}/" if key else ""
    query = {"Bucket": bucket, "Prefix": prefix, **({} if deep else {"Delimiter": "/"})}
    while True:
        try:
            page = files.call_s3("list_objects_v2", **query)
        except FileNotFoundError:
            return
        for found in page.get("Contents", ()):
            yield found["Key"][len(prefix) :], Entry(found["Size"], str(found.get("ETag")))
        for found in page.get("CommonPrefixes", ()):
            yield found["Prefix"][len(prefix) :], Entry(0, "")
        if not page.get("IsTruncated"):
            return
        query["ContinuationToken"] = page["NextContinuationToken"]


def delete(files: Any, names: Sequence[str]) -> None:
    """Delete objects of one bucket. S3 answers 200 even if it refuses some keys."""
    for start in range(0, len(names), _DELETES_AT_ONCE):
        bucket = names[start].partition("/")[0]
        keys = [{"Key": name.partition("/")[2]} for name in names[start : start + _DELETES_AT_ONCE]]
        answer = files.call_s3("delete_objects", Bucket=bucket, Delete={"Objects": keys, "Quiet": True})
        if refused := [error for error in answer.get("Errors", ()) if error.get("Code") != "NoSuchKey"]:
            raise DistreconError(f"s3://{bucket}/{refused[0].get('Key')}: cannot be deleted: {refused[0].get('Code')}")
