"""Reads a pipeline file, and checks all of it. docs/pipelines.md describes the format."""

from pathlib import Path
from typing import Any, NamedTuple

from distrecon.engine.cluster.batch_settings import SYSTEM_NAMES, Batch, BatchSettings
from distrecon.errors import InputError
from distrecon.families import families
from distrecon.families.dsi.settings import TrackSettings
from distrecon.io.text.yaml import read_yaml
from distrecon.settings import ClusterOptions, Destination, Settings
from distrecon.storage import as_path, canonical
from distrecon.workflow.overrides import changes, method_settings, python_names, require_known, within
from distrecon.workflow.settings import (
    CohortChoice,
    CohortPlaces,
    PipelineOptions,
    RegionChoice,
    RegionPlaces,
    TrackPlaces,
)

from .variables import Variables

FORMAT_VERSION = 1
_SECTIONS = ("format", "variables", "cluster", "steps")
_REQUIRED = {"track": ("store", "output"), "bids": ("dataset", "output"), "regions": ("source", "labels", "output")}


def _step_kinds() -> dict[str, tuple[type[Settings], ...]]:
    """Return the groups of settings that each kind of step takes."""
    return {
        **{name: (*family.groups, Destination) for name, family in families().items()},
        "track": (TrackPlaces, TrackSettings),
        "bids": (CohortPlaces, CohortChoice),
        "regions": (RegionPlaces, RegionChoice),
    }


class Step(NamedTuple):
    name: str
    command: str
    values: dict[str, Any]
    """By their Python names."""


class Pipeline(NamedTuple):
    steps: list[Step]
    cluster: ClusterOptions
    batch: Batch | None


class _Made(NamedTuple):
    """What the steps so far write."""

    outputs: dict[str, str]
    """The name of each one's step."""
    places: set[str]
    """Those, and the folders of their maps."""


def read_pipeline(path: Path, options: PipelineOptions) -> Pipeline:
    content = read_yaml(path)
    with within(str(path)):
        if not isinstance(content, dict):
            raise InputError("a pipeline is a mapping with the keys format and steps")
        _check_format(content.get("format"))
        for section in content:
            require_known(section, _SECTIONS, "key")
        sections = {name: _mapping(content.get(name), name) for name in _SECTIONS[1:]}
        for words, value in changes(options.set):
            with within(f"--set {'.'.join(words)}"):
                _change(sections, words, value)
        variables = Variables()
        for name, value in sections["variables"].items():
            with within(f"variable {name}"):
                if not _is_plain(value):
                    raise InputError("should be a value, or a list of values")
                variables.define(name, value)
        with within("cluster"):
            cluster, batch = _cluster(variables.expand(sections["cluster"]))
        if not sections["steps"]:
            raise InputError("there are no steps")
        steps, made = [], _Made({}, set())
        for name, values in sections["steps"].items():
            with within(f"step {name}"):
                steps.append(_step(name, variables.expand(_mapping(values, "a step")), made))
    timeout = {"worker_timeout": options.worker_timeout or cluster.worker_timeout}
    chosen = ClusterOptions.take((options.choice or cluster.choice) | timeout)
    return Pipeline(steps, chosen, None if options.choice else batch)


def _check_format(version: Any) -> None:
    if version is None:
        raise InputError(f"the file has no version. Begin it with the line 'format: {FORMAT_VERSION}'")
    if version not in (f"{FORMAT_VERSION}", f"{FORMAT_VERSION}.0"):
        raise InputError(f"has format {version!r:.40}, and this version of distrecon knows format {FORMAT_VERSION}")


def _mapping(value: Any, what: str) -> dict[str, Any]:
    if not isinstance(value, dict | None):
        raise InputError(f"{what} should be a mapping, with a line 'name: value' for each entry")
    return value or {}


def _is_plain(value: Any) -> bool:
    if isinstance(value, list):
        return not any(isinstance(item, dict | list) or item is None for item in value)
    return not isinstance(value, dict)


def _change(sections: dict[str, dict[str, Any]], words: list[str], value: Any) -> None:
    if len(words) == 1 or words[0] not in sections:
        words = ["variables" if len(words) == 1 else "steps", *words]
    if words[0] != "cluster":
        require_known(words[1], sections[words[0]], words[0].removesuffix("s"))
    place = sections
    for word in words[:-1]:
        place[word] = _mapping(place.get(word), word)
        place = place[word]
    if words[0] != "variables":
        for key in [
            key for key in place if key.replace("-", "_").rstrip("_") == words[-1].replace("-", "_").rstrip("_")
        ]:
            del place[key]
    place[words[-1]] = value


def _cluster(values: dict[str, Any]) -> tuple[ClusterOptions, Batch | None]:
    for key in values:
        require_known(key.replace("-", "_"), [*ClusterOptions.model_fields, *SYSTEM_NAMES], "key")
    batches = [(name, found) for name in SYSTEM_NAMES if (found := _mapping(values.pop(name, None), name))]
    chosen = ClusterOptions.take(python_names(values, ClusterOptions))
    if not batches:
        return chosen, None
    name, settings = batches[0]
    if chosen.choice or len(batches) > 1:
        raise InputError(f"give {name}, or else one of workers, scheduler, scheduler_file and another batch system")
    return chosen, Batch.checked(name, BatchSettings.take(python_names(settings, BatchSettings)))


def _step(name: str, values: dict[str, Any], made: _Made) -> Step:
    command = str(values.pop("command", None) or name)
    known = _step_kinds()
    require_known(command, known, "command")
    groups = known[command]
    values = {key: value for key, value in python_names(values, *groups).items() if value is not None}
    if wrong := [key for key, value in values.items() if key != "set" and not _is_plain(value)]:
        raise InputError(f"{wrong[0]} should be a value, or a list of values")
    taken = [group.take(values) for group in groups]
    for key in _REQUIRED.get(command, ("output",)):
        if key not in values:
            raise InputError(f"{key} is missing")
    written = {key: canonical(as_path(values[key])) for key in ("output", "nifti") if key in values}
    if written["output"] in made.outputs and command != "bids":
        raise InputError(f"its output is that of step {made.outputs[written['output']]}")
    if command == "bids":
        method_settings(CohortChoice.take(values))
    _check_inputs(taken[0], made)
    made.outputs.setdefault(written["output"], name)
    made.places.update(written.values())
    return Step(name, command, values)


def _check_inputs(inputs: Settings, made: _Made) -> None:
    """Check that each input exists, or is written by an earlier step."""
    paths = [(key, as_path(item)) for key, item in inputs.locations() if key != "output"]
    if not paths:
        raise InputError("there is no input")
    for key, path in paths:
        if not path.exists() and not any(canonical(folder) in made.places for folder in (path, *path.parents)):
            raise InputError(f"{key}: {path} does not exist")
