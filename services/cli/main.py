"""The entry point: one list of commands."""

import typer

app = typer.Typer(no_args_is_help=True, add_completion=False, rich_markup_mode=None)


@app.callback()
def bellbloom() -> None:
    """Closed-loop controller for a PWM Bell-Bloom atomic magnetometer."""


def main() -> None:
    app()
