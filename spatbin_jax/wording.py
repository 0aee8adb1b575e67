"""Numbers as they are written in summaries, messages and figures."""


def _grouped(value: float) -> bool:
    return 1000 <= abs(value) < 1e9


def number(value: float) -> str:
    """For a table: four significant digits, with no exponent at everyday sizes."""
    if _grouped(value):
        return f"{value:,.0f}"
    return f"{value:#.4g}" if value else "0"


def measure(value: float, unit: str = "") -> str:
    """For a sentence: as `number`, but with no trailing zeros, and with the unit if one is known."""
    return (f"{value:,.0f}" if _grouped(value) else f"{value:.4g}") + (f" {unit}" if unit else "")
