"""The four headline loads as an SVG bar chart."""

from html import escape

from lab import BenchError
from results import Result, number
from scenarios import LOADS

BARS = {
    "amesh": ("amesh", "#0b62d6"),
    "client": ("amesh, with its Client", "#4a8ce3"),
    "stock": ("amesh, stock SDK framing", "#8ab6f0"),
    "nats": ("NATS", "#e08a1e"),
    "zenoh": ("Zenoh", "#3d9a50"),
    "floor": ("floor: only copies bytes", "#b8bec6"),
}
WIDTH = 760
MARGIN = 20
BAR_LEFT = 200
BAR_ROOM = 370
LINE = 20


def draw(results: list[Result]) -> str:
    panels = [r for r in results if r["scenario"] in LOADS and r["baseline"] in r["rows"]]
    ratios = [
        x for panel in panels for row in panel["rows"].values() for x in row["ratios"].values()
    ]
    if not ratios:
        raise BenchError(f"the chart needs one of {', '.join(LOADS)}, measured beside NATS")
    scale = BAR_ROOM / max(ratios)

    title = "Speed relative to NATS (longer is better)"
    y = MARGIN + 12
    shapes = [_text(MARGIN, y, title, 'font-size="16" font-weight="bold"')]
    for panel in panels:
        y += LINE + 12
        shapes.append(_text(MARGIN, y, panel["title"], 'font-weight="bold"'))
        for name, row in panel["rows"].items():
            label, colour = BARS[name]
            for key, ratio in row["ratios"].items():
                y += LINE
                length = ratio * scale
                note = f"{ratio:.1f}× ({number(row['medians'][key])} {_unit(panel['labels'][key])})"
                shapes += [
                    _text(BAR_LEFT - 8, y, label, 'text-anchor="end"'),
                    _bar(y, length, colour),
                    _text(BAR_LEFT + length + 6, y, note),
                ]
    height = y + MARGIN
    size = f'width="{WIDTH}" height="{height}"'
    style = f'viewBox="0 0 {WIDTH} {height}" role="img" font-family="sans-serif" font-size="12"'
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" {size} {style}>',
            f"<title>{title}</title>",
            f'<rect {size} rx="6" fill="#fff"/>',
            *shapes,
            "</svg>\n",
        ]
    )


def _bar(y: int, length: float, colour: str) -> str:
    return f'<rect x="{BAR_LEFT}" y="{y - 12}" width="{length:.1f}" height="15" fill="{colour}"/>'


def _unit(label: str) -> str:
    return label.replace("p50 us", "µs median")


def _text(x: float, y: float, text: str, attributes: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y}" fill="#1f2328" {attributes}>{escape(text)}</text>'
