"""A draft as dotted keys with values and comments, the user's answers over it, and its YAML."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from ivsw_cli.common.text import as_yaml, printable, quote
from ivsw_cli.errors import SpecError
from ivsw_cli.spec.documents import parse_yaml
from ivsw_cli.spec.filters import CONDITIONS, is_condition
from ivsw_cli.spec.model import TODO, unanswered

Key = tuple[str, ...]
COMMENT_COLUMN = 30


@dataclass(frozen=True)
class Entry:
    value: Any
    comment: str = ""
    suggested: bool = False  # it is written commented out


def read_answers(settings: Iterable[str]) -> dict[str, Any]:
    """From KEY=VALUE. A value is text as typed, unless it is null or opens with a bracket or a quotation mark."""
    answers: dict[str, Any] = {}
    for setting in settings:
        key, equals, value = (part.strip() for part in setting.partition("="))
        if not equals or not key:
            raise SpecError(f"--set {quote(setting)}: write KEY=VALUE, such as data.experimental_arm=Drug.")
        structured = value in ("", "null") or value[0] in "[{\"'"
        answers[key] = parse_yaml(value or "null", f"--set {key}") if structured else value
    return answers


class Sheet:
    """An answer outranks anything that the draft would put under its key."""

    def __init__(self, answers: Mapping[str, Any]) -> None:
        self._answers: dict[Key, Any] = {}
        self._entries: dict[Key, Entry] = {}
        self._declared: dict[Key, str] = {}  # the comments on those answers that the file gave
        for key, value in answers.items():
            self._answer(_path(key), value)

    def _answer(self, key: Key, value: Any) -> None:
        if isinstance(value, Mapping) and value and not is_condition(value):
            for name, inner in value.items():
                self._answer((*key, name), inner)
        else:
            self._answers = {other: x for other, x in self._answers.items() if not _nested(key, other)}
            self._answers[key] = value

    def answered(self, key: str) -> bool:
        return any(_nested(_path(key), other) for other in self._answers)

    def put(self, key: str, value: Any, comment: str = "") -> None:
        path = _path(key)
        if path in self._answers:
            self._entries[path] = Entry(self._answers[path], "given with --set")
        elif not self.answered(key):
            self._entries[path] = Entry(value, comment)

    def settle(self, key: str, value: Any, comment: str) -> None:
        """Put what the file itself declares, which no later guess may replace."""
        if not self.answered(key):
            self._answers[_path(key)], self._declared[_path(key)] = value, comment

    def ask(self, key: str, question: str) -> None:
        self.put(key, TODO, question)

    def suggest(self, key: str, value: Any, comment: str) -> None:
        if not self.answered(key) and _path(key) not in self._entries:
            self._entries[_path(key)] = Entry(value, comment, suggested=True)

    def get(self, key: str) -> Any:
        """The settled value, or None."""
        value = self._all().get(_path(key), Entry(None)).value
        return None if value == TODO else value

    def _all(self, with_suggestions: bool = False) -> dict[Key, Entry]:
        entries = {key: entry for key, entry in self._entries.items() if with_suggestions or not entry.suggested}
        return entries | {
            key: Entry(x, self._declared.get(key, "given with --set")) for key, x in self._answers.items()
        }

    @property
    def questions(self) -> dict[str, str]:
        return {".".join(key): entry.comment for key, entry in self._all().items() if unanswered(entry.value)}

    def _tree(self, entries: Mapping[Key, Any]) -> dict[str, Any]:
        tree: dict[str, Any] = {}
        for (*parents, leaf), entry in entries.items():
            node = tree
            for parent in parents:
                node = node.setdefault(parent, {})
            node[leaf] = entry
        return tree

    @property
    def settled(self) -> dict[str, Any]:
        """The spec so far, without what is still open."""
        return self._tree({key: entry.value for key, entry in self._all().items() if not unanswered(entry.value)})

    def lines(self) -> list[str]:
        return _lines(self._tree(self._all(with_suggestions=True)), 0)


def _path(key: str) -> Key:
    """A column's name, under `where`, may itself hold dots."""
    found = re.fullmatch(r"data\.((?:switch_)?where)\.(?!(?:control|experimental)\.)(.+)", key, re.DOTALL)
    if not found:
        return tuple(key.split("."))
    column, _, condition = found[2].rpartition(".")
    return ("data", found[1], column, condition) if column and condition in CONDITIONS else ("data", found[1], found[2])


def _nested(one: Key, other: Key) -> bool:
    return one[: len(other)] == other[: len(one)]


def _lines(tree: Mapping[str, Any], depth: int) -> list[str]:
    lines = []
    for key, node in tree.items():
        line = f"{'  ' * depth}{as_yaml(key)}:"
        if isinstance(node, Entry):
            line = f"{'# ' * node.suggested}{line} {as_yaml(node.value)}"
            lines.append(f"{line:<{COMMENT_COLUMN}} # {printable(node.comment)}" if node.comment else line)
        else:
            inner = _lines(node, depth + 1)
            lines += ["# " * all(own.startswith("#") for own in inner) + line, *inner]
    return lines
