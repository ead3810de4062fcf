"""What the commands share."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from rich.progress import Progress

MethodOption = Annotated[str, typer.Option(help="The filter; docs/which-method.md compares them.")]


def command(function: Callable[..., None]) -> Callable[..., None]:
    """Bad input ends in one line and exit status 2, not in a traceback."""

    @functools.wraps(function)
    def run(*args: Any, **kwargs: Any) -> None:
        try:
            function(*args, **kwargs)
        except (ValueError, OSError) as error:
            say(f"error: {error}")
            raise typer.Exit(2) from error

    return run


def say(message: str) -> None:
    typer.echo(message, err=True)


def progress() -> "Progress":
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    return Progress(console=console, transient=True, disable=not console.is_terminal)
