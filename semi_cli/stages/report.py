"""The `report` stage: one HTML page for a run."""

from dataclasses import dataclass
from pathlib import Path

from semi_cli.artifacts.run_folder import DEFAULT_RUN
from semi_cli.files.atomic import write_atomic
from semi_cli.progress import Progress, silent
from semi_cli.report.page import Headline, Page
from semi_cli.stages.gate import Verdict, gate


@dataclass(frozen=True)
class Reported:
    page: Path


def report(
    run: Path | str = DEFAULT_RUN, *, verdict: Verdict | None = None, progress: Progress = silent
) -> Reported:
    """Write `report.html` into a run folder."""
    verdict, page = verdict or gate(run), Path(run) / "report.html"
    headline = Headline(verdict.verdict, verdict.verdict.title(), verdict.reason, notes=verdict.notes)
    write_atomic(page, Page("Privacy audit", headline, ()).html())
    return Reported(page)
