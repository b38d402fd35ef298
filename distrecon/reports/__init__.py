"""Self-contained HTML pages: the report of a result, and the index of a cohort."""

from .result import write_report

__all__ = ["write_report"]
