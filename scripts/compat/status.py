"""Compares the keys and types of two versions' status JSON."""

from collections.abc import Iterator

Shape = set[tuple[str, str]]
"""The path and type of each value, as in (".peers[].state", "str")."""

# Which of these counters exist depends on races, such as two nodes dialling each other at once.
VARYING_KEYS = {".closes"}


def shape(value: object, path: str = "") -> Shape:
    found = {(path, type(value).__name__)}
    if isinstance(value, dict):
        for key, each in value.items():
            found |= shape(each, f"{path}.{'*' if path in VARYING_KEYS else key}")
    elif isinstance(value, list):
        for each in value:
            found |= shape(each, f"{path}[]")
    return found


def unfilled(found: Shape, released: Shape | None = None) -> list[str]:
    """The paths that were only ever null or an empty list, whose types are therefore unknown.

    With `released`, only its paths count: a newer key has no released type to keep.
    """
    paths = {path for path, _ in found}
    empty = [path for path, kind in found if kind == "list" and f"{path}[]" not in paths]
    unknown = empty + [path for path in paths if not _types(found, path)]
    wanted = paths if released is None else {path for path, _ in released}
    return sorted(path for path in unknown if path in wanted)


def differences(released: Shape, current: Shape) -> Iterator[str]:
    for path in sorted({path for path, _ in released}):
        was, now = _types(released, path), _types(current, path)
        if was != now:
            yield f"{path} was {was}, and is {now or 'missing'}"


def _types(found: Shape, path: str) -> str:
    return " or ".join(sorted(kind for at, kind in found if at == path and kind != "NoneType"))
