"""YAML documents to typed models, with errors that name the key."""

import types
from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Annotated, Any, TypeVar, Union, get_args, get_origin

import yaml
from pydantic import BaseModel, ConfigDict, ValidationError

from ivsw_cli import limits
from ivsw_cli.common.files import decode, read_bytes
from ivsw_cli.common.text import closest_choice, quote
from ivsw_cli.errors import SpecError


class Section(BaseModel):
    """A block of keys. Each field's description is shown in errors, in editors and in the docs."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


Model = TypeVar("Model", bound=Section)
ANY_NAME = "NAME"  # in the key of a mapping's entries


def read_yaml(path: Path) -> Any:
    """Plain dicts and lists. Every scalar but null stays text, so that `No` and `01` survive."""
    try:
        return parse_yaml(decode(read_bytes(path, limits.SPEC_BYTES, SpecError)), path)
    except UnicodeError:
        raise SpecError(f"{path}: this is not a text file. Save it as UTF-8 YAML.") from None


def parse_yaml(text: str, path: Path | str) -> Any:
    try:
        depth = 0
        for event in yaml.parse(text, Loader=yaml.SafeLoader):  # before compose, which recurses
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if depth > limits.SPEC_DEPTH:
                raise _runaway(path)
        root = yaml.compose(text, Loader=yaml.SafeLoader)
    except (yaml.YAMLError, ValueError, OverflowError) as cause:
        mark = getattr(cause, "problem_mark", None)
        place = f", line {mark.line + 1}" if mark else ""
        problem = getattr(cause, "problem", None) or str(cause).splitlines()[0]
        raise SpecError(
            f"{path}{place}: not valid YAML ({problem}). Indent with spaces, not tabs, put a space "
            "after each colon, and quote text that holds : # [ or {."
        ) from None
    return {} if root is None else _plain(root, path, 0, iter(range(limits.SPEC_VALUES, 0, -1)))


def _runaway(path: Path | str) -> SpecError:
    return SpecError(
        f"{path}: past the limit of {limits.SPEC_DEPTH} levels of nesting or {limits.SPEC_VALUES:,} values "
        "(with aliases expanded). Write the values out plainly."
    )


def _plain(node: yaml.Node, path: Path | str, depth: int, budget: Iterator[int]) -> Any:
    if depth > limits.SPEC_DEPTH or not next(budget, 0):
        raise _runaway(path)
    if isinstance(node, yaml.ScalarNode):
        return None if node.tag.endswith(":null") else node.value
    if isinstance(node, yaml.SequenceNode):
        return [_plain(item, path, depth + 1, budget) for item in node.value]
    result = {}
    for key, value in node.value:
        place = f"{path}, line {key.start_mark.line + 1}"
        if not isinstance(key, yaml.ScalarNode):
            raise SpecError(f"{place}: a key must be a plain word. Check the brackets on this line.")
        if key.value in result:
            raise SpecError(f"{place}: the key {quote(key.value)} is repeated. Keep one of them.")
        result[key.value] = _plain(value, path, depth + 1, budget)
    return result


def dump_yaml(model: Section, only_stated: bool = False) -> str:
    content = model.model_dump(mode="json", exclude_unset=only_stated, by_alias=True)
    return yaml.safe_dump(content, sort_keys=False, allow_unicode=True, width=100)


def validate(model: type[Model], content: Any, source: str) -> Model:
    """Raise one SpecError with every problem."""
    if not isinstance(content, Mapping):
        raise SpecError(f"{source}: expected lines of `key: value`, with keys from {', '.join(model.model_fields)}.")
    try:
        return model.model_validate(_without_empty_sections(model, content))
    except ValidationError as invalid:
        # Whoever gave a list or a mapping did not mean to write auto.
        errors = [
            x
            for x in invalid.errors()
            if not (x["msg"].endswith("be 'auto'") and isinstance(x["input"], list | tuple | Mapping))
        ]
        problems = dict(_explain(model, error) for error in reversed(errors))
        raise SpecError(
            *(f"{source}{': ' * bool(source)}{problem}" for problem in reversed(problems.values()))
        ) from None


def section_of(annotation: Any) -> type[Section] | None:
    """The Section that a field holds, alone, optionally or in a list."""
    if get_origin(annotation) in (Annotated, Union, types.UnionType, tuple):
        return next(filter(None, map(section_of, get_args(annotation))), None)
    is_section = get_origin(annotation) is None and isinstance(annotation, type) and issubclass(annotation, Section)
    return annotation if is_section else None


def key_paths(model: type[Section], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Every dotted key below `model`, with its field."""
    for name, field in model.model_fields.items():
        yield prefix + (field.alias or name), field
        if get_origin(field.annotation) is dict and (entry := section_of(get_args(field.annotation)[1])):
            yield from key_paths(entry, f"{prefix}{name}.{ANY_NAME}.")
        if inner := section_of(field.annotation):
            yield from key_paths(inner, f"{prefix}{name}.")


@cache
def _sections(model: type[Section]) -> dict[str, type[Section]]:
    return {name: inner for name, field in model.model_fields.items() if (inner := section_of(field.annotation))}


def _without_empty_sections(model: type[Section], content: Mapping[str, Any]) -> dict[str, Any]:
    """A heading with nothing under it means the defaults."""
    result = dict(content)
    for name, inner in _sections(model).items():
        if isinstance(result.get(name), Mapping):
            result[name] = _without_empty_sections(inner, result[name])
        elif name in result and result[name] is None and not isinstance(model.model_fields[name].default, str):
            del result[name]  # under a default that is a word, null is a value
    return result


def _explain(model: type[Section], error: Any) -> tuple[str, str]:
    """The key at fault and a message. A value that fits no branch of a union gives one message."""
    fields = dict(key_paths(model))
    branches = {inner.__name__ for field in fields.values() if (inner := section_of(field.annotation))}
    words = [word for word in error["loc"] if isinstance(word, str) and word not in branches]
    named = next(
        (i for i in range(len(words)) if any(key.startswith(".".join((*words[:i], ANY_NAME))) for key in fields)), None
    )
    if named:  # the user's own name stands in the key
        fields = {key.replace(ANY_NAME, words[named]): field for key, field in fields.items()}
    path = ".".join(words)
    if error["type"] == "extra_forbidden":
        parent = path[: len(path) - len(words[-1])]
        siblings = [key[len(parent) :] for key in fields if key.rpartition(".")[0] == parent.rstrip(".")]
        elsewhere = [key for key in fields if key.rpartition(".")[2] == words[-1] and ANY_NAME not in key]
        best = elsewhere[0] if elsewhere and not named else parent + closest_choice(words[-1], siblings or fields)
        return path, f"unknown key {quote(path)}. The nearest valid key is '{best}'."
    while path and path not in fields:
        path = path.rpartition(".")[0]
    if not path or error["type"] == "conflict":
        return path + error["msg"], error["msg"]
    if error["type"] == "missing":
        return path, f"{path} is required. {fields[path].description}"
    found = "an empty value" if error["input"] is None else quote(error["input"])
    reason = error["msg"].removeprefix("Value error, ")
    if error["type"] == "model_type":
        reason = "expected indented `key: value` lines"
    return path, f"{path} cannot be {found} ({reason[0].lower()}{reason[1:]}). {fields[path].description}"
