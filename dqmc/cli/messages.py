"""Short messages, with no traceback, for the mistakes that users make."""

import io
import logging
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

from hydra import errors
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from dqmc.errors import DqmcError, DqmcWarning, first_line, suggestion

log = logging.getLogger(__name__)


def fail(message: str) -> NoReturn:
    print(f"Error: {message}", file=sys.stderr)
    sys.exit(1)


def tolerate_any_locale() -> None:
    """A name that the terminal cannot encode must not end a finished job."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def explain(error: BaseException, configs: Path | None = None) -> str | None:
    """The message for a user's mistake, or None for a bug, which deserves its traceback."""
    text = first_line(error)
    if isinstance(error, DqmcError):
        return str(error)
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
        hint = suggestion(key, _config_keys(configs) - {key}) if configs else ""
        return f"This config has no key {key!r}.{hint} List the keys with --cfg job."
    if isinstance(error, errors.HydraException) and text.startswith("Ambiguous value"):
        return f"{text}. Add -m to sweep over the values, or quote a single one: \"key='a,b'\"."
    if isinstance(error, errors.HydraException | OmegaConfBaseException):
        return f"{text.rstrip('.')}. Print the config with --cfg job."
    if isinstance(error, OSError):
        return f"{text}. Check the path, its permissions and the free disk space."
    if type(error).__module__.startswith(("submitit", "joblib", "yaml")):
        return f"{type(error).__name__}: {' '.join(str(error).split())[:400]}"
    if isinstance(error, RuntimeError) and "srun" in text:
        return "SLURM's commands are not on this machine. Submit from a login node, or use hydra/launcher=local."
    return None


def _config_keys(configs: Path) -> set[str]:
    def keys(node: Any, prefix: str) -> Iterator[str]:
        for key, value in node.items() if isinstance(node, dict) else ():
            yield prefix + key
            yield from keys(value, f"{prefix}{key}.")

    found = set()
    for path in [configs / "shared.yaml", *configs.glob("*/*.yaml")]:
        group = "" if path.parent == configs or path.parent.name in ("experiment", "method") else f"{path.parent.name}."
        found |= {path.parent.name, *keys(OmegaConf.to_container(OmegaConf.load(path)), group)}
    return found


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
