"""Medians, ratios and verdicts, and their table."""

from collections.abc import Iterator
from statistics import median
from typing import TypedDict

from measurements import Sample
from scenarios import Case, Figure

Rounds = dict[int, Sample]
"""One entrant's samples by round. A round that failed has none."""


class Row(TypedDict):
    """How one entrant did."""

    medians: Sample
    ratios: Sample
    rounds: Rounds


class Verdict(TypedDict):
    """How amesh stands against one target."""

    figure: str
    target: str
    value: float
    met: bool


class Result(TypedDict):
    """A case, as it is saved."""

    scenario: str
    title: str
    baseline: str
    labels: dict[str, str]
    rows: dict[str, Row]
    verdicts: list[Verdict]
    errors: list[str]


def summarise(scenario: str, case: Case, samples: dict[str, Rounds], errors: list[str]) -> Result:
    baseline = samples.get(case.baseline, {})
    rows = {name: _row(case, rounds, baseline) for name, rounds in samples.items() if rounds}
    judged = case.figures if "amesh" in rows else []
    verdicts = [v for figure in judged for v in _judge(figure, rows["amesh"], case.baseline)]
    for it in case.comparisons:
        figure = case.figures[0]
        ratio = _ratio(figure, samples.get(it.entrant, {}), samples.get(it.baseline, {}))
        if ratio is not None:
            target = f"{it.entrant} to reach {it.reach:g} x {it.baseline}"
            verdicts.append(
                Verdict(figure=figure.label, target=target, value=ratio, met=ratio >= it.reach)
            )
    return Result(
        scenario=scenario,
        title=case.title,
        baseline=case.baseline,
        labels={figure.key: figure.label for figure in case.figures},
        rows=rows,
        verdicts=verdicts,
        errors=errors,
    )


def _row(case: Case, rounds: Rounds, baseline: Rounds) -> Row:
    medians, ratios = {}, {}
    for figure in case.figures:
        key = figure.key
        medians[key] = median(sample[key] for sample in rounds.values())
        if figure.compared and (ratio := _ratio(figure, rounds, baseline)) is not None:
            ratios[key] = ratio
    return Row(medians=medians, ratios=ratios, rounds=rounds)


def _ratio(figure: Figure, rounds: Rounds, baseline: Rounds) -> float | None:
    # Within a round, so that a slow minute of the machine hits both sides of a ratio.
    both = rounds.keys() & baseline.keys()
    pairs = [(rounds[n][figure.key], baseline[n][figure.key]) for n in both]
    if not pairs or min(map(min, pairs)) <= 0:
        return None
    return median(b / a if figure.lower_is_better else a / b for a, b in pairs)


def _judge(figure: Figure, row: Row, baseline: str) -> Iterator[Verdict]:
    label, value, ratio = figure.label, row["medians"][figure.key], row["ratios"].get(figure.key)
    for word, least in (("reach", figure.reach), ("aim for", figure.aim)):
        if least is not None and ratio is not None:
            target = f"{word} {least:g} x {baseline}"
            yield Verdict(figure=label, target=target, value=ratio, met=ratio >= least)
    if figure.bound is not None:
        word = "at most" if figure.lower_is_better else "at least"
        met = value <= figure.bound if figure.lower_is_better else value >= figure.bound
        yield Verdict(figure=label, target=f"{word} {figure.bound:g}", value=value, met=met)


def number(value: float) -> str:
    """Three significant digits, or all those before the point."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def table(result: Result) -> str:
    rows = result["rows"].values()
    columns = [["", *result["rows"]]]
    for key, label in result["labels"].items():
        columns.append([label, *(number(row["medians"][key]) for row in rows)])
        if any(key in row["ratios"] for row in rows):
            ratios = (f"{row['ratios'][key]:.2f}" if key in row["ratios"] else "" for row in rows)
            columns.append([f"x {result['baseline']}", *ratios])
    padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
    lines = ["   ".join(cells) for cells in zip(*padded, strict=True)] if rows else []
    for v in result["verdicts"]:
        outcome = "met" if v["met"] else "MISSED"
        lines.append(f"{v['figure']}: {v['target']}: {outcome} ({number(v['value'])})")
    lines += [f"FAILED {error}" for error in result["errors"]]
    return "\n  ".join([f"{result['scenario']}: {result['title']}", *lines]) + "\n"
