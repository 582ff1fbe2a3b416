"""Categories, such as arms and strata, whose spelling may vary from row to row."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from ivsw_cli.common.text import first_few, quote
from ivsw_cli.trial import Flags, Ints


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
    shown: list[str]  # each label's commonest spelling

    @classmethod
    def of(cls, text: pl.Series, value_labels: Mapping[object, str]) -> "Labels":
        spellings: defaultdict[str, Counter[str]] = defaultdict(Counter)
        for spelling, times in text.rename("text").drop_nulls().value_counts().iter_rows():
            spellings[label_key(spelling)][spelling] = times
        keys = sorted(spellings)
        code = {spelling: i for i, key in enumerate(keys) for spelling in spellings[key]}
        codes = np.full(len(text), -1, dtype=np.intp)
        if code:
            codes[:] = text.replace_strict(code, default=-1, return_dtype=pl.Int64).fill_null(-1).to_numpy()
        named = {label_key(str(value)): label for value, label in value_labels.items()}
        shown = [
            named.get(key) or (key if key.isdigit() else min(spellings[key], key=lambda s: (-spellings[key][s], s)))
            for key in keys
        ]
        return cls(codes, keys, shown)

    def find(self, wanted: str) -> int | None:
        key = label_key(wanted)
        for candidates in (self.keys, [label_key(label) for label in self.shown]):
            if key in candidates:
                return candidates.index(key)
        return None

    def among(self, wanted: tuple[str, ...]) -> Flags:
        return np.isin(self.codes, [code for code in map(self.find, wanted) if code is not None])

    def __str__(self) -> str:
        return first_few([quote(label) for label in self.shown[:8]], len(self.shown), most=8) or "none"
