"""Keep the table of settings current. Run this file as a script to rewrite the table."""

from pathlib import Path

from bellbloom.config.settings import setting_fields

PAGE = Path(__file__).parents[2] / "docs" / "settings.md"
HEADING = "| Key | Default | Range | Meaning |\n|---|---|---|---|\n"
BOUNDS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}


def shown(value):
    if isinstance(value, bool) or value is None:
        return str(value).lower()
    return f"`{value}`" if isinstance(value, str) else f"{value:.10g}"


def current_page():
    rows = []
    for key, field in setting_fields().items():
        default = "see above" if field.default_factory else shown(field.default)
        limits = ", ".join(
            f"{sign} {shown(getattr(rule, bound))}"
            for rule in field.metadata
            for bound, sign in BOUNDS.items()
            if hasattr(rule, bound)
        )
        rows.append(f"| `{key}` | {default} | {limits} | {' '.join(field.description.split())} |\n")
    return PAGE.read_text(encoding="utf-8").partition(HEADING)[0] + HEADING + "".join(rows)


def test_the_manual_lists_exactly_the_settings():
    remedy = "run: .venv/bin/python tests/config/test_manual.py"
    assert PAGE.read_text(encoding="utf-8") == current_page(), remedy


if __name__ == "__main__":
    PAGE.write_text(current_page(), encoding="utf-8")
