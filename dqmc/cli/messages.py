"""Short messages, with no traceback, for the mistakes that users make."""

import io
import logging
import re
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

from hydra import errors
from omegaconf.errors import OmegaConfBaseException

from dqmc.cli.command_line import all_keys
from dqmc.errors import MAX_NESTING, DqmcError, DqmcWarning, first_line, suggestion
from dqmc.settings import LIGHTNINGS_KEYS

log = logging.getLogger(__name__)

# The packages that walk nested data, and how near to the end of a full stack one of them must be.
READERS, INNERMOST_FRAMES = ("antlr4", "hydra", "omegaconf", "yaml", "json"), 20
NO_MEMORY = re.compile("out of memory|allocate memory")


def fail(message: str) -> NoReturn:
    print(f"Error: {message}", file=sys.stderr)
    sys.exit(1)


def tolerate_any_locale() -> None:
    """A name that the terminal cannot encode must not end a finished job."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def explain(error: BaseException) -> str | None:
    """The message for a user's mistake, or None for a bug, which deserves its traceback."""
    text = first_line(error)
    if isinstance(error, DqmcError):
        return str(error)
    if _is_nested_too_deeply(error):
        return (
            f"A config or a file is nested too deeply to read. Keep its lists and mappings within {MAX_NESTING} levels."
        )
    if isinstance(error, errors.MissingConfigException) and error.missing_cfg_file and error.options:
        group, _, option = error.missing_cfg_file.rpartition("/")
        return (
            f"Unknown {group} {option!r}.{suggestion(option, error.options)} Choose from: {', '.join(error.options)}."
        )
    if isinstance(error, errors.OverrideParseException):
        return (
            f"Cannot read the override {error.override!r}. Write key=value, and quote a value that has commas, "
            "brackets or accents: \"key='the value'\"."
        )
    if isinstance(error, errors.HydraException) and (match := re.match(r"Could not override '([^']+)'", text)):
        key = match[1]
        if key in LIGHTNINGS_KEYS:
            return f"This config has no key {key!r}. Here that is {LIGHTNINGS_KEYS[key]}."
        hint = "" if key.startswith("task.arguments.") else suggestion(key, all_keys() - {key})
        if key in ("solver.steps", "solver.spacing"):  # every solver has these
            hint = f" Add it to the solver's file, or give +{key}=."
        if key.startswith(("task.arguments.", "trainer.")):
            hint += f" Add {'an argument of the Trainer' if key.startswith('trainer.') else 'it'} with +{key}=."
        return f"This config has no key {key!r}.{hint} List the keys with --cfg job."
    if isinstance(error, errors.HydraException) and text.startswith("Ambiguous value"):
        return f"{text}. Add -m to sweep over the values, or quote a single one: \"key='a,b'\"."
    if isinstance(error, OmegaConfBaseException) and (match := re.search(r"variable '(\w+)' not found", text)):
        return f"The config takes a value from the environment variable {match[1]}. Set it, or give that key a value."
    if isinstance(error, OmegaConfBaseException) and "'${trainer.devices}'" in text:
        return "SLURM must be told how many GPUs a node needs. Give their number, as trainer.devices=4."
    if isinstance(error, errors.HydraException | OmegaConfBaseException):
        return f"{text.rstrip('.')}. Print the config with --cfg job."
    if isinstance(error, OSError):
        return f"{text}. Check the path, its permissions and the free disk space."
    if type(error).__module__.startswith(("submitit", "joblib", "yaml", "lightning")):
        return f"{type(error).__name__}: {' '.join(str(error).split())[:400]}"
    if isinstance(error, RuntimeError) and "srun" in text:
        return "SLURM's commands are not on this machine. Submit from a login node, or use hydra/launcher=local."
    if isinstance(error, MemoryError) or (isinstance(error, RuntimeError) and NO_MEMORY.search(text)):
        return f"The memory is full ({text[:200]}). Lower the batch size, or use a smaller model or less data."
    return None


def _is_nested_too_deeply(error: BaseException) -> bool:
    """Whether the stack ended in a reader of data. An endless recursion in the user's own code is a bug."""
    if not isinstance(error, RecursionError):
        return error.__context__ is not None and _is_nested_too_deeply(error.__context__)
    modules = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)]
    return any(module.partition(".")[0] in READERS for module in modules[-INNERMOST_FRAMES:])


@contextmanager
def logged_warnings() -> Iterator[list[str]]:
    """Log each of dqmc's warnings once, without a line of source, and collect them."""
    seen: list[str] = []
    with warnings.catch_warnings():
        show_others = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *args: Any, **kwargs: Any) -> None:
            if not issubclass(category, DqmcWarning):
                show_others(message, category, *args, **kwargs)
            elif str(message) not in seen:
                seen.append(str(message))
                log.warning(f"Warning: {message}")

        warnings.simplefilter("always", DqmcWarning)
        warnings.showwarning = show
        yield seen
