"""Tables for the manual, printed a row at a time."""


def table(*columns: str) -> None:
    """Begin a table."""
    print(f"\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|")


def row(*cells: object) -> None:
    """Add to it. A boolean reads "yes" or "no"."""
    words = (("no", "yes")[cell] if isinstance(cell, bool) else str(cell) for cell in cells)
    print(f"| {' | '.join(words)} |", flush=True)


def sum_up(figures: dict[str, float]) -> None:
    """A benchmark's closing line."""
    print(", ".join(f"{key} {value:.2f}" for key, value in figures.items()))
