"""One job as plain data, and the keys and text from the environment that it uses and never writes."""

import hashlib
import logging
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from omegaconf import OmegaConf, flag_override
from omegaconf.resolvers import oc

from dqmc.errors import DqmcError
from dqmc.settings import as_typed, is_within

# Keys and text from the environment, which a job uses and never writes.
#
# A secret that was typed, or stands in a file, is first moved to the environment. So there is one kind of text to hide,
# and whatever Hydra, a launcher or wandb record of a config or a command line has only its interpolation.

SECRET_NAME = re.compile(
    r"(^|_)(token|password|passwd|passphrase|secret|credentials?|auth|authorization|apikey"
    r"|(api|access|secret|private|auth|client|account|license|wandb|openai|hf|aws|ssh)_key)$"
)
OF_A_VOCABULARY = re.compile(r"(^|_)(bos|eos|pad|unk|mask|cls|sep|class|start|end|stop|placeholder)_token$")
# A smaller number is a token's place in a vocabulary.
MIN_SECRET_NUMBER = 10**6
# Shorter text is hidden as its key's value, but in a sentence it may be another word.
MIN_TEXT_LENGTH = 8
# These name folders and classes, by which a job's files are found and read.
PUBLIC_KEYS = ("name", "model")
LOGGING_KEYS = ("logger", "tags")


def is_secret(key: str) -> bool:
    """Whether a dotted key is named as a secret is, or lies below one that is."""
    names = re.sub(r"(?<=[a-z])(?=[A-Z])|-", "_", key).lower().split(".")
    return any(SECRET_NAME.search(name) and not OF_A_VOCABULARY.search(name) for name in names)


def _is_secret_variable(name: str) -> bool:
    return is_secret(name) or name.endswith("_KEY")


def _leaves(node: Any, key: str = "") -> Iterator[tuple[str, Any, Any]]:
    """The dotted key, the container and the place of each value. Those of a list share its key."""
    is_mapping = isinstance(node, dict) or OmegaConf.is_dict(node)
    written = OmegaConf.to_container(node) if OmegaConf.is_config(node) else node
    for place, value in written.items() if is_mapping else enumerate(written):  # type: ignore[union-attr, arg-type]
        own = f"{key}.{place!s}".lstrip(".") if is_mapping else key
        yield from _leaves(node[place], own) if isinstance(value, dict | list) else [(own, node, place)]


def _is_literal(value: Any) -> bool:
    if isinstance(value, str):
        return value not in ("", "???") and "${" not in value
    return isinstance(value, int) and abs(value) >= MIN_SECRET_NUMBER


def _exported(key: str, value: str | int, taken: set[str]) -> str:
    """Put the value in the environment, under a name that is not yet `taken`, and return its interpolation."""
    name = "DQMC_" + re.sub(r"\W", "_", key, flags=re.ASCII).upper()
    while name in taken:
        name += "_NEXT"
    taken.add(name)
    os.environ[f"{name}_SECRET"] = str(value)
    return f"${{oc.env:{name}_SECRET}}" if isinstance(value, str) else f"${{oc.decode:${{oc.env:{name}_SECRET}}}}"


def _without_secrets(key: str, value: Any, taken: set[str]) -> Any:
    """A secret may also be a part of the value: the password of a URL, or the default of a secret variable."""
    if is_secret(key) and _is_literal(value):
        return _exported(key, value, taken)
    if not isinstance(value, str):
        return value

    def default(found: re.Match[str]) -> str:
        is_private = (is_secret(key) or _is_secret_variable(found[1])) and found[3] != "null"
        return f"${{oc.env:{found[1]},{_exported(key, found[3], taken)}}}" if is_private else found[0]

    value = re.sub(r"\$\{oc\.env:(\w+), *(['\"]?)([^${}'\"]+)\2\}", default, value)
    return re.sub(r"(://[^/\s:@${}]*:)([^/\s@${}]+)@", lambda url: f"{url[1]}{_exported(key, url[2], taken)}@", value)


def export_from_config(config: Any) -> None:
    """Move the secrets that stand in a config of OmegaConf's to the environment, in place."""
    taken: set[str] = set()
    for key, node, place in list(_leaves(config)):
        value = OmegaConf.to_container(node)[place]  # type: ignore[index]
        if (moved := _without_secrets(key, value, taken)) != value:
            with flag_override(node, "readonly", False):
                node[place] = moved


def export_from_sweeper(hydra: Any) -> None:
    """A sweeper would resolve its `params` into each job's overrides, so those with secrets become overrides here."""
    written: Any = OmegaConf.to_container(hydra)
    params, typed = written["sweeper"].get("params") or {}, written["overrides"]["task"]
    if moved := [key for key, values in params.items() if is_secret(key) and isinstance(values, str)]:
        added = [f"{key}={params[key]}" for key in moved if not any(each.startswith(f"{key}=") for each in typed)]
        hydra.overrides.task = [*map(export_from_override, added), *typed]
        hydra.sweeper.params = {key: values for key, values in params.items() if key not in moved}


def export_from_override(line: str) -> str:
    """The override, with its secrets moved to the environment."""
    parser, taken = OverridesParser.create(), set[str]()
    (override,) = parser.parse_overrides([line])
    if override.is_choice_sweep():
        values = [parser.parse_override(f"key={each}").value() for each in override.sweep_string_iterator()]
    else:
        values = [] if override.is_sweep_override() else [override.value()]
    for key, node, place in _leaves(values, override.key_or_group):
        node[place] = _without_secrets(key, node[place], taken)
    return f"{line.partition('=')[0]}={','.join(map(_as_typed, values))}" if taken else line


def _as_typed(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{_as_typed(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list):
        return f"[{','.join(map(_as_typed, value))}]"
    return QuotedString(value, Quote.single).with_quotes() if isinstance(value, str) else as_typed(value)


@dataclass(frozen=True)
class Secrets:
    """What to write in place of a config's values, `by_key`, and in place of `texts` wherever they turn up."""

    by_key: dict[str, list[tuple[Any, str]]] = field(default_factory=dict, repr=False)
    texts: dict[str, str] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, raw: dict[str, Any], folder: Path) -> "Secrets":
        """For a config whose secrets have been exported. The path of the job's `folder` cannot be hidden."""
        found, resolved = cls(), OmegaConf.create(raw)
        for key, value, written, variables in _from_the_environment(resolved):
            is_private = is_secret(key) or any(map(_is_secret_variable, variables))
            is_hidden = _has_text(value) or (is_private and _is_literal(value))
            if key in PUBLIC_KEYS or key.endswith("_target_") or not is_hidden:
                continue
            is_decisive = not (is_private or is_within(key, LOGGING_KEYS))
            shown = _interpolation(value, written, variables) + (_tag(key, value) if is_decisive else "")
            found.by_key.setdefault(key, []).append((value, shown))
            for name, text in variables.items():
                if len(text) >= MIN_TEXT_LENGTH and (is_private or (is_decisive and text not in str(folder))):
                    found.texts[text] = f"${{oc.env:{name}}}"
        return found

    def hide(self, content: Any, key: str = "") -> Any:
        """Text, a config, or any plain data that may quote one, as it may be written."""
        if not self.by_key:
            return content
        for value, shown in self.by_key.get(key, ()):
            if content == value and type(content) is type(value):
                return shown
        if isinstance(content, dict):
            return {name: self.hide(value, f"{key}.{name}".lstrip(".")) for name, value in content.items()}
        if isinstance(content, list):
            return [self.hide(value, key) for value in content]
        if isinstance(content, str) and self.texts and key not in PUBLIC_KEYS and not key.endswith("_target_"):
            return _replaced(content, self.texts)
        return content

    @contextmanager
    def kept_out_of_messages(self) -> Iterator[None]:
        """Of the log, and of an error that ends the job, which a launcher may print or store."""

        def hidden(record: logging.LogRecord) -> bool:
            record.msg, record.args = self.hide(record.getMessage()), ()
            return True

        with ExitStack() as stack:
            for handler in logging.getLogger().handlers if self.texts else ():
                handler.addFilter(hidden)
                stack.callback(handler.removeFilter, hidden)
            try:
                yield
            except Exception as error:
                causes: list[BaseException] = [error]
                for each in causes:  # the list grows as it is walked
                    each.args = tuple(self.hide(part) if isinstance(part, str) else part for part in each.args)
                    if isinstance(each, OSError) and isinstance(each.filename, str):
                        each.filename = self.hide(each.filename)
                    causes += [cause for cause in (each.__cause__, each.__context__) if cause and cause not in causes]
                raise

    def check_folder(self, folder: Path) -> None:
        """Some releases of Hydra resolve the overrides that they make a folder's name from."""
        if self.hide(str(folder)) != str(folder):
            if not any(folder.iterdir()):
                folder.rmdir()
            raise DqmcError(
                "The job's folder would be named after a secret. Name it otherwise, or list the secret's key in "
                "hydra.job.config.override_dirname.exclude_keys."
            )


def _from_the_environment(node: Any, key: str = "") -> list[tuple[str, Any, str, dict[str, str]]]:
    """The key, the value and the written form of all that takes variables that are set, with those variables."""
    read: dict[str, str] = {}

    def noting(name: str, *default: Any) -> Any:
        if os.environ.get(name):
            read[name] = os.environ[name]
        return oc.env(name, *default)

    def below(node: Any, key: str) -> Iterator[tuple[str, Any, str, dict[str, str]]]:
        for own, parent, place in _leaves(node, key):
            if OmegaConf.is_interpolation(parent, place):
                read.clear()
                value = parent[place]
                if read:
                    plain = OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value
                    yield own, plain, OmegaConf.to_container(parent)[place], dict(read)  # type: ignore[index]
                elif OmegaConf.is_config(value):
                    yield from below(value, own)

    OmegaConf.register_new_resolver("oc.env", noting, replace=True)
    try:
        return list(below(node, key))
    finally:
        OmegaConf.register_new_resolver("oc.env", oc.env, replace=True)


def _has_text(value: Any) -> bool:
    return any(isinstance(node[place], str) for _, node, place in _leaves([value]))


def _interpolation(value: Any, written: str, variables: dict[str, str]) -> str:
    """Where it can, one that names only variables, and so needs no config around it."""
    if isinstance(value, str) and all(text in value for text in variables.values()):
        return _replaced(value, {text: f"${{oc.env:{name}}}" for name, text in variables.items()})
    return written


def _replaced(text: str, replacements: dict[str, str]) -> str:
    """In one pass, the longest first, and not within the interpolations that the text has already."""
    either = "|".join(map(re.escape, sorted(replacements, key=len, reverse=True)))
    return re.sub(rf"\$\{{oc\.env:\w+\}}|{either}", lambda found: replacements.get(found[0], found[0]), text)


def _tag(key: str, value: Any) -> str:
    """Tells apart the values of one interpolation. A slow hash, in case one is a password that is not named so."""
    return " #" + hashlib.scrypt(repr(value).encode(), salt=key.encode(), n=2**13, r=8, p=1, dklen=4).hex()


# One job as plain data, which can be handed to another process.


@dataclass(frozen=True)
class Given:
    """The keys that the user set: `typed` on the command line, and `in_files` of their own.

    Each comes with the keys that it reaches: itself, and those that interpolate it. A config that `is_saved` by an
    earlier job is such a file, and sets every key.
    """

    typed: dict[str, list[str]] = field(default_factory=dict)
    in_files: dict[str, list[str]] = field(default_factory=dict)
    is_saved: bool = False

    def sets(self, section: str, with_files: bool = True) -> bool:
        """Whether the user has set a key within `section`, directly or through an interpolation."""
        given = self.typed | self.in_files if with_files else self.typed
        return any(is_within(key, [section]) for reached in given.values() for key in reached)


@dataclass(frozen=True)
class Job:
    """`kind` is "train" or "evaluate". `parallel_jobs` is how many run at once, as joblib counts: -1 is one a core.

    `slot` is set for the ranks of a job whose parent holds one. `hydra_files` is the content of its .hydra folder.
    The `config` has its secrets and its text from the environment, so `secrets` must hide what is written of it.
    """

    kind: str
    config: dict[str, Any]
    choices: dict[str, str]
    folder: Path
    name: str
    group: str | None
    parallel_jobs: int
    import_paths: list[str]
    slot: int | None = None
    sweep_folder: Path | None = None
    given: Given = field(default_factory=Given)
    hydra_files: dict[str, Any] = field(default_factory=dict)
    secrets: Secrets = field(default_factory=Secrets)
