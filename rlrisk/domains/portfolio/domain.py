"""The hooks of the portfolio. The backtest is imported when used, since it needs torch."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rlrisk.config.schema import Config
from rlrisk.domains.portfolio.backtest_tables import backtest_columns, backtest_tables
from rlrisk.domains.portfolio.settings import PortfolioSettings
from rlrisk.domains.portfolio.simulator import build
from rlrisk.problems.problem import Problem
from rlrisk.problems.spaces import Spaces
from rlrisk.readers.tables import table_bytes
from rlrisk.runs.hooks import DomainHooks, Result, Rows, Sections

if TYPE_CHECKING:
    from rlrisk.evaluation.verdicts import LimitEvidence
    from rlrisk.runs.parts import Setup

WEIGHTS_FILE = "weights.csv"


class PortfolioDomain(DomainHooks[PortfolioSettings]):
    free_keys = ("pace",)
    result_files = (WEIGHTS_FILE,)
    example_config = "portfolio"
    report_note = (
        "These are single passes through the dates; the table at the top samples the training "
        "period only. Returns are from one date to the next, after costs and less that of cash. "
        "Turnover is the share of wealth traded on a date. The least-variance weights are fitted "
        "on the training period, and both fixed rules are restored on every date."
    )

    def build(self, config: Config, spaces: Spaces | None) -> Problem:
        return build(self.settings)

    def kept_file(self, key: str) -> bytes:
        return table_bytes(self.settings, "file")

    def amended_evidence(self, setup: "Setup", evidence: "LimitEvidence") -> "LimitEvidence":
        from rlrisk.domains.portfolio.later_evidence import with_later_period

        return with_later_period(setup, evidence)

    def results(self, setup: "Setup", folder: Path | None) -> Result:
        from rlrisk.domains.portfolio.backtest import backtest

        return {"backtest": backtest(setup, folder and folder / WEIGHTS_FILE)}

    def weights(self, setup: "Setup", prices: Any) -> dict[str, dict[str, float]]:
        from rlrisk.domains.portfolio.holdings import dated_weights

        return dated_weights(setup, prices)

    def csv_entries(self, result: Result) -> Result:
        entries = dict(result)
        backtest = entries.pop("backtest", None)
        return entries | (backtest_columns(backtest) if backtest else {})

    def terminal_tables(self, results: Sequence[Result]) -> dict[str, Rows]:
        return backtest_tables(results)

    def report_sections(self, results: Sequence[Result]) -> Sections:
        from rlrisk.domains.portfolio.backtest_plots import backtest_figures

        return {**backtest_tables(results), **backtest_figures(results)}
