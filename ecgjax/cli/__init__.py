"""The command line. Each command imports JAX only when it runs, so that --help is fast."""

import warnings

import typer

from ecgjax.cli import adapt, demo, denoise, evaluate, interrupts, measure, tune
from ecgjax.cli.common import command, say

app = typer.Typer(
    help="Remove noise from electrocardiograms. Research software, not a medical device.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
COMMANDS = demo.demo, denoise.denoise, measure.measure, evaluate.evaluate, tune.tune, adapt.adapt
for function in COMMANDS:
    app.command()(command(function))


def main() -> None:
    """Run the command line, with one-line warnings and a clean exit on Ctrl-C."""
    warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
    with interrupts.handled():
        app()
