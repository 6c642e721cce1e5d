"""The answer of a comparison, in one plain sentence."""

from collections.abc import Sequence

from rlrisk.runs.hooks import Result

_CLAUSES = {
    "met": "meets the limit {limit}",
    "inconclusive": "may or may not meet the limit {limit}",
    "violated": "breaks the limit {limit}",
}


def headline(results: Sequence[Result]) -> str:
    """Speak of the best run that meets its limit, or else of the nearest thing to one."""
    sign = 1 if results[0]["quantity"] == "reward" else -1
    order = [*_CLAUSES, None]
    # A baseline is what the others are meant to beat.
    baselines = {result["baseline"] for result in results}
    best = min(
        results, key=lambda r: (order.index(r["verdict"]), r["name"] in baselines, -sign * _mean(r))
    )
    mean = f"a mean {best['quantity']} of {_mean(best):.4g}"
    if best["verdict"]:
        answer = f"“{best['name']}” {_CLAUSES[best['verdict']].format(**best)}, with {mean}"
    else:
        answer = f"“{best['name']}” has {mean}, with no limit on risk"
    caveat = ", but its worst outcomes are no better" * best["buys_nothing"]
    return f"The policy {answer}{_against(best, sign)}{caveat}."


def _mean(result: Result) -> float:
    return result["mean"] if result["exact_mean"] is None else result["exact_mean"]


def _against(result: Result, sign: int) -> str:
    if not (baseline := result["baseline"]):
        return ""
    low, high = result["mean_change_interval"]
    if low <= 0 <= high:
        return f", which cannot be told from that of “{baseline}”"
    percent, change = result["mean_change_percent"], result["mean_change"]
    # A huge percentage says only that the baseline's mean is near 0.
    in_percent = percent is not None and abs(percent) < 100
    size = f"{abs(percent):.3g}%" if in_percent else f"{abs(change):.3g}"
    return f", which is {size} {'better' if sign * change > 0 else 'worse'} than “{baseline}”"
