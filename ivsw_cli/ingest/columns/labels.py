"""Categories, such as arms and strata, whose spelling may vary from row to row."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from ivsw_cli.common.text import count_of, first_few, quote
from ivsw_cli.errors import DataError
from ivsw_cli.numerics.arrays import Flags, Ints


def label_key(text: str) -> str:
    """One key for all spellings: any case or spacing, 1.0, 1E+00 or TRUE for 1. `01` stays apart from `1`."""
    key = " ".join(unicodedata.normalize("NFKC", text).casefold().split())
    if re.fullmatch(r"-?\d(\.\d+)?e\+\d\d", key, re.ASCII) and float(key).is_integer():
        return str(int(float(key)))
    return {"true": "1", "false": "0"}.get(key) or re.sub(r"^(-?\d+)(,00?|\.0+)$", r"\1", key)


@dataclass(frozen=True)
class Labels:
    codes: Ints  # per row, into `keys`; -1 where missing
    keys: list[str]  # sorted
    shown: list[str]  # each label's commonest spelling, or its value label
    source: str = ""  # the column, for messages
    settled: bool = False  # the spec says to read codes, whatever their value labels say

    @classmethod
    def of(
        cls, text: pl.Series, value_labels: Mapping[object, str], source: str = "", settled: bool = False
    ) -> "Labels":
        spellings: defaultdict[str, Counter[str]] = defaultdict(Counter)
        for spelling, times in text.rename("text").drop_nulls().value_counts().iter_rows():
            spellings[label_key(spelling)][spelling] = times
        keys = sorted(spellings)
        code = {spelling: i for i, key in enumerate(keys) for spelling in spellings[key]}
        codes = np.full(len(text), -1, dtype=np.intp)
        if len(code) <= 4:  # quicker than a lookup
            for spelling, i in code.items():
                codes[text.eq_missing(spelling).to_numpy()] = i
        else:
            codes[:] = text.replace_strict(code, default=-1, return_dtype=pl.Int64).fill_null(-1).to_numpy()
        named = {label_key(str(value)): label for value, label in value_labels.items()}
        shown = [
            named.get(key) or (key if key.isdigit() else min(spellings[key], key=lambda s: (-spellings[key][s], s)))
            for key in keys
        ]
        return cls(codes, keys, shown, source, settled)

    def find(self, wanted: str) -> int | None:
        """By code or by value label. Where the two lead to different rows, neither is chosen."""
        key = label_key(wanted)
        found = [keys.index(key) for keys in (self.keys, [label_key(label) for label in self.shown]) if key in keys]
        if len(set(found)) > 1 and not self.settled:
            raise self.ambiguous(f"{quote(wanted)} is one value's code and another's label")
        return found[0] if found else None

    def contradict(self, words: Mapping[str, str], what: str) -> None:
        """Refuse if a code's value label matches the pattern that `words` gives for that code."""
        for key, label in zip(self.keys, map(label_key, self.shown), strict=True):
            if not self.settled and label != key and key in words and re.fullmatch(words[key], label):
                raise self.ambiguous(what)

    def ambiguous(self, what: str) -> DataError:
        pairs = [f"{key} = {quote(label)}" for key, label in zip(self.keys, self.shown, strict=True) if key != label]
        return DataError(
            f"{self.source}: {what} ({first_few(pairs)}). Set data.value_labels to codes or labels to say which to "
            "read."
        )

    def among(self, wanted: tuple[str, ...]) -> Flags:
        return np.isin(self.codes, [code for code in map(self.find, wanted) if code is not None])

    @property
    def tally(self) -> str:
        """The labels, each with its number of rows."""
        rows = np.bincount(self.codes[self.codes >= 0], minlength=len(self.keys))
        shown = [f"{quote(label)} in {count_of(int(n), 'row')}" for label, n in zip(self.shown[:8], rows, strict=False)]
        return first_few(shown, len(self.shown), most=8) or "none"

    def __str__(self) -> str:
        return first_few([quote(label) for label in self.shown[:8]], len(self.shown), most=8) or "none"
