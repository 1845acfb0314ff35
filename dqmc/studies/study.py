"""What an evaluation job asks of a study."""

from dataclasses import dataclass
from typing import Any, Protocol

from dqmc.estimators.averaging.replicates import Runner
from dqmc.estimators.plan import Plan
from dqmc.transport import FlowTransport


@dataclass(frozen=True)
class Findings:
    """The rows and the summary of results.json, the arrays that figures need, and the number to minimize."""

    rows: list[dict[str, Any]]
    summary: dict[str, Any]
    arrays: dict[str, Any]
    headline: float | None


class Study(Protocol):
    def check(self, task: Any, plan: Plan) -> None:
        """Refuse a combination that cannot work, before any model is loaded."""

    def run(self, task: Any, transport: FlowTransport, plan: Plan, runner: Runner, progress: bool) -> Findings: ...
