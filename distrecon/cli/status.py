"""What `distrecon status` prints."""

import dataclasses
import json

from distrecon import api
from distrecon.engine.store.store import Store
from distrecon.live.terminal import follow
from distrecon.live.watch.liveness import ending_of
from distrecon.live.watch.location import Watch
from distrecon.live.watch.snapshot import printable
from distrecon.storage import as_path, storage_errors
from distrecon.workflow.cohort.derivatives import is_cohort


@storage_errors()
def show_status(location: str, watch: bool, as_json: bool) -> int:
    """Print the progress of a store or a cohort. Return the exit status."""
    if watch:
        try:
            last = follow(location, as_json)
        except KeyboardInterrupt:
            return 1
        return 0 if last.state == "complete" and not last.failures else 1
    store = Store(location)
    if is_cohort(as_path(store.url)):
        seen = Watch(location).look(with_preview=False)
        print(json.dumps(seen.as_json(), indent=2) if as_json else seen)
        return 0
    status = api.status(location)
    if as_json:
        print(json.dumps(dataclasses.asdict(status), indent=2))
        return 0
    state = "complete" if status.complete else "unfinished"
    lines = [f"{status.kind}: {state}, {status.blocks_done} of {status.blocks_total} blocks done"]
    lines += [f"  {stage['name']:<12} {stage['blocks_done']}/{stage['blocks_total']}" for stage in status.stages]
    lines += [f"warning: {warning}" for warning in status.warnings]
    if not status.complete and (ending := store.ending()):
        lines.append("the last run {}: {}".format(*ending_of(ending)))
    print(*map(printable, lines), sep="\n")
    return 0
