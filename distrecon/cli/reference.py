"""Prints docs/reference.md from the declared settings."""

from distrecon.families import FAMILIES
from distrecon.settings import Option, RunOptions, ScanInputs, Settings

_OPENING = """\
# Reference

<!-- Made by `make reference` from the declared settings. -->

| Command | Python | Does |
|---|---|---|
| `distrecon qsm SCAN -o STORE` | `qsm(source, output, **settings)` | maps susceptibility; returns a Dataset |
| `distrecon convert SCAN... -o STORE` | `convert(source, output, **settings)` | chunks a scan; returns a Dataset |
| `distrecon status STORE [--json]` | `status(store)` | gives `complete`, `blocks_done`, `blocks_total`, `stages` |
| `distrecon export STORE DIR [--overwrite]` | `export(store, folder, overwrite=False)` | writes NIfTI files |
| `distrecon simulate KIND -o DIR` | `simulate(kind, output, **settings)` | writes a phantom and its truth |
| `distrecon demo [KIND] [-o DIR]` | `demo(kind, output)` | simulates, reconstructs and prints the error |

The exit status is 0 when done, 2 for bad input or usage, and 1 for anything else, Ctrl-C included. In Python,
bad input raises `distrecon.InputError`, and other failures with a known cause raise its base, `DistreconError`.
With no `output`, `qsm` and `convert` return the result in memory. With `dry_run=True` they return the plan.
"""


def _row(option: Option) -> str:
    value = " ".join(option.metavar) if isinstance(option.metavar, tuple) else option.metavar
    words = [None if option.positional else option.flag, value or "|".join(option.choices)]
    usage = " ".join(word for word in words if word).replace("|", "\\|") + "..." * option.many
    return f"| `{usage}` | `{option.name}` | {option.description} |"


def _section(title: str, *groups: type[Settings], without: type[Settings] = Settings) -> str:
    options = [option for group in groups for option in group.options() if option.name not in without.model_fields]
    return "\n".join([f"## {title}", "", "| Flag | Python | Meaning |", "|---|---|---|", *map(_row, options), ""])


def reference() -> str:
    sections = [_section("Running: qsm and convert", RunOptions), _section("The scan: qsm and convert", ScanInputs)]
    for name, family in FAMILIES.items():
        sections.append(_section(name, family.inputs, family.settings, without=ScanInputs))
        sections.append(_section(f"simulate {name}", family.phantom))
    return "\n".join([_OPENING, *sections])


if __name__ == "__main__":
    print(reference(), end="")
