"""Running a command, and turning what it raises into a message and an exit code."""

import contextlib
import functools
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence

import jax

from ._arguments import make_parser
from ._check import check
from ._models import list_models
from ._run import run
from ._show import show
from ._wording import in_flags

BAD_INPUT, INTERRUPTED = 2, 130
COMMANDS = {"run": run, "models": list_models, "show": show, "check": check}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. It returns 1 if paths failed or are missing or wrong, and 2 on errors."""
    arguments = make_parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warn_once = functools.cache(_print_warning)
            warnings.showwarning = lambda message, *_, **__: warn_once(str(message))
            with _without_cache() if vars(arguments).get("no_cache") else contextlib.nullcontext():
                return COMMANDS[arguments.command](arguments)
    except KeyboardInterrupt:
        resume = " The same command carries on from here." if vars(arguments).get("out") else ""
        print(f"pdmpjax: interrupted.{resume}", file=sys.stderr)
        return INTERRUPTED
    except Exception as error:
        if vars(arguments).get("traceback"):
            raise
        print(f"pdmpjax: error: {_message(error, vars(arguments).get('model'))}", file=sys.stderr)
        return BAD_INPUT


@contextlib.contextmanager
def _without_cache() -> Iterator[None]:
    """For every thread, which JAX's own context manager would not be."""
    before = jax.config.values["jax_enable_compilation_cache"]
    jax.config.update("jax_enable_compilation_cache", False)
    try:
        yield
    finally:
        jax.config.update("jax_enable_compilation_cache", before)


def _print_warning(message: str) -> None:
    print(f"pdmpjax: warning: {in_flags(message)}", file=sys.stderr)


def _message(error: Exception, model: str | None) -> str:
    """Refusals speak for themselves. A fault in the user's model also needs its kind and line."""
    file = (model or "").rpartition(":")[0]
    lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == file]
    if lines:
        return f"{file}, line {lines[-1]}: {type(error).__name__}: {error}"
    if isinstance(error, ValueError | TypeError | OSError | ImportError | MemoryError):
        return in_flags(str(error))
    return f"{type(error).__name__}: {in_flags(str(error))}. Add --traceback to see where."
