"""The names of very many functions, which are spelt out only when they are read."""

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import overload

import numpy as np
from jaxtyping import Int

from stratjax.model.arguments import Json
from stratjax.model.pair_index import PairIndex

# Up to this many names are a plain tuple.
_MOST_SPELT_OUT = 4096


@dataclass(frozen=True)
class PairNames:
    """A name such as "word 2-5" for each pair of an index."""

    word: str
    pairs: PairIndex

    def __len__(self) -> int:
        return len(self.pairs)

    def __getitem__(self, number: int) -> str:
        return "{} {}-{}".format(self.word, *self.pairs.members(np.array(number)))

    def __iter__(self) -> Iterator[str]:
        pairs, skipped = itertools.combinations(range(self.pairs.count), 2), {*self.pairs.excluded}
        return (f"{self.word} {i}-{j}" for i, j in pairs if (i, j) not in skipped)

    def find(self, name: str) -> int | None:
        pair = _pair_in(name, self.word)
        if not 0 <= pair[0] < pair[1] < self.pairs.count or pair in self.pairs.excluded:
            return None
        return int(self.pairs.number(*np.array(pair)))


Block = tuple[str, ...] | PairNames


@dataclass(frozen=True, eq=False, repr=False)
class Names(Sequence[str]):
    """A sequence of names in blocks, of which those for pairs are generated on demand."""

    blocks: tuple[Block, ...]

    @classmethod
    def of(cls, names: Sequence[str]) -> "Names":
        return names if isinstance(names, Names) else cls((tuple(names),))

    def or_tuple(self) -> Sequence[str]:
        return tuple(self) if len(self) <= _MOST_SPELT_OUT else self

    def __len__(self) -> int:
        return sum(map(len, self.blocks))

    def __iter__(self) -> Iterator[str]:
        return itertools.chain.from_iterable(self.blocks)

    @overload
    def __getitem__(self, index: int) -> str: ...
    @overload
    def __getitem__(self, index: slice) -> list[str]: ...
    def __getitem__(self, index: int | slice) -> str | list[str]:
        number = range(len(self))[index]
        if isinstance(number, range):
            return [self[each] for each in number]
        return next(b[number - first] for first, b in self._placed() if number < first + len(b))

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Names):
            return self.blocks == other.blocks
        return isinstance(other, list | tuple) and list(self) == list(other)

    def __hash__(self) -> int:
        return hash(self.blocks)

    def __repr__(self) -> str:
        return f"<{len(self):,} names: {', '.join(self[:3])}, ...>"

    def _placed(self) -> Iterator[tuple[int, Block]]:
        firsts = itertools.accumulate(map(len, self.blocks), initial=0)
        return zip(firsts, self.blocks, strict=False)

    def called(self, word: str) -> list[slice | np.ndarray]:
        """The numbers of the names that are `word`, or that begin with it and a space."""
        found: list[slice | np.ndarray] = []
        for first, block in self._placed():
            if not isinstance(block, PairNames):
                numbers = [i for i, name in enumerate(block) if f"{name} ".startswith(f"{word} ")]
                found += [first + np.array(numbers)] if numbers else []
            elif word == block.word and len(block):
                found.append(slice(first, first + len(block)))
            elif (number := block.find(word)) is not None:
                found.append(np.array([first + number]))
        return found

    def pairs(self, word: str, numbers: np.ndarray) -> Int[np.ndarray, "*batch 2"]:
        """The pair in the name of each of `numbers`: (2, 5) for "word 2-5", or else (-1, -1)."""
        found = np.full((*numbers.shape, 2), -1, np.int32)
        for first, block in self._placed():
            is_here = (first <= numbers) & (numbers < first + len(block))
            if not isinstance(block, PairNames):
                distinct, inverse = np.unique(numbers[is_here] - first, return_inverse=True)
                table = np.array([_pair_in(block[i], word) for i in distinct], np.int32)
                found[is_here] = table.reshape(-1, 2)[inverse]
            elif block.word == word:
                found[is_here] = block.pairs.members(numbers[is_here] - first)
        return found

    def stored(self) -> list[Json]:
        return [
            {"word": b.word, "count": b.pairs.count, "excluded": b.pairs.excluded}
            if isinstance(b, PairNames)
            else list(b)
            for b in self.blocks
        ]

    @classmethod
    def restore(cls, stored: list[Json]) -> "Names":
        def block(b: Json) -> Block:
            if isinstance(b, list):
                return tuple(b)
            return PairNames(b["word"], PairIndex(b["count"], tuple(map(tuple, b["excluded"]))))

        return cls(tuple(map(block, stored)))


def _pair_in(name: str, word: str) -> tuple[int, int]:
    match = re.fullmatch(rf"{re.escape(word)} (\d+)-(\d+)", name)
    return (int(match[1]), int(match[2])) if match else (-1, -1)
