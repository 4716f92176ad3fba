"""Sums of lines as a short program for the native kernel, which keeps matrices in numbered slots.

Reading a link costs as much as a product, and lines share both. So the program reads each link
once, forms each shared stretch once, and reuses slots so that they stay in the cache. The pullback
is another such program, which adds to each link once.
"""

import collections
import enum
import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple


class Factor(NamedTuple):
    """A link, by its array and its number in the stencil."""

    array: int
    link: int
    backward: bool


Word = tuple[Factor, ...]


class Term(NamedTuple):
    """A product of links in one of the sums. The weight -1 stands for a factor of one."""

    word: Word
    sum: int
    weight: int


class Code(enum.IntEnum):
    """As `Code` in native/program.hpp, which says what each one does."""

    READ = 0
    MULTIPLY = 1
    READ_AND_MULTIPLY = 2
    SCALE = 3
    CLEAR = 4
    WRITE_SUM = 5
    READ_COTANGENT = 6
    WRITE_WEIGHT = 7
    ADD_TO_LINK = 8


class _Value(NamedTuple):
    number: int
    dagger: bool = False

    def adjoint(self, wanted: bool = True) -> "_Value":
        return _Value(self.number, self.dagger != wanted)


_NONE = _Value(-1)
_LONGEST_RUN = 6


def _adjoint(word: Word) -> Word:
    return tuple(Factor(array, link, not backward) for array, link, backward in reversed(word))


def _adjoints(halves: tuple[Word, Word]) -> tuple[Word, Word]:
    return _adjoint(halves[1]), _adjoint(halves[0])


def _canonical(word: Word) -> tuple[Word, bool]:
    """One word for a product and its adjoint, and whether it is the adjoint."""
    other = _adjoint(word)
    return (other, True) if other < word else (word, False)


class _Writer:
    """Writes instructions on values, and at the end gives each value a slot."""

    def __init__(self, terms: Sequence[Term]) -> None:
        self._instructions: list[tuple[Code, int, tuple[int, ...], int]] = []
        self._numbers = itertools.count()
        self._values: dict[Word, _Value] = {}
        self._totals: dict[object, _Value] = {}
        self.lines: dict[Word, list[Term]] = {}
        for term in terms:
            self.lines.setdefault(term.word, []).append(term)
        self._ends = collections.Counter(
            _canonical(part)[0]
            for word in self.lines
            for k in range(1, len(word))
            for part in (word[:k], word[k:])
        )
        self.halves: dict[Word, tuple[Word, Word]] = {}
        self.uses: collections.Counter[Word] = collections.Counter()
        for word in self.lines:
            self._count(word)

    def _count(self, word: Word) -> None:
        """Split each product where the parts are shared most."""

        def saved(halves: tuple[Word, Word]) -> float:
            return sum(
                (len(h) - 1) * (1 - 1 / max(self._ends[_canonical(h)[0]], 1)) for h in halves
            )

        canonical, flipped = _canonical(word)
        self.uses[canonical] += 1
        if len(word) > 1 and canonical not in self.halves:
            halves = max(((word[:k], word[k:]) for k in range(1, len(word))), key=saved)
            self.halves[canonical] = _adjoints(halves) if flipped else halves
            for half in halves:
                self._count(half)

    def emit(
        self,
        code: Code,
        result: _Value = _NONE,
        a: _Value = _NONE,
        b: _Value = _NONE,
        *,
        add: bool = False,
        index: int = 0,
    ) -> _Value:
        form = a.dagger | b.dagger << 1 | add << 2
        self._instructions.append((code, form, (result.number, a.number, b.number), index))
        return result

    def fresh(self) -> _Value:
        return _Value(next(self._numbers))

    def begun(self, name: object) -> bool:
        return name in self._totals

    def total(self, name: object) -> tuple[_Value, bool]:
        """The value in which something is summed, and whether it holds anything yet."""
        begun = self.begun(name)
        return self._totals.setdefault(name, self.fresh()), begun

    def value(self, word: Word, fused: bool) -> _Value:
        word, flipped = _canonical(word)
        if word not in self._values:
            if len(word) == 1:
                self.emit(Code.READ, result := self.fresh(), index=word[0].link)
            else:
                result = self.product(word, fused)
            self._values[word] = result
        return self._values[word].adjoint(flipped)

    def product(self, word: Word, fused: bool, into: tuple[_Value, bool] | None = None) -> _Value:
        """If `fused`, a link that nothing else needs goes straight into the product."""
        canonical, flipped = _canonical(word)
        left, right = _adjoints(self.halves[canonical]) if flipped else self.halves[canonical]
        result, add = into or (self.fresh(), False)
        if fused and not into and self._single(right) and not self._single(left):
            (left, right), result = _adjoints((left, right)), result.adjoint()
        b = self.value(right, fused)
        if not (fused and self._single(left)):
            return self.emit(Code.MULTIPLY, result, self.value(left, fused), b, add=add)
        ((_, link, backward),) = left
        a = _NONE.adjoint(backward)
        return self.emit(Code.READ_AND_MULTIPLY, result, a, b, add=add, index=link)

    def _single(self, word: Word) -> bool:
        return len(word) == 1 and self.uses[_canonical(word)[0]] == 1

    def finish(self) -> list[int]:
        """The number of slots, the number of instructions, and those."""
        last = {v: k for k, (_, _, values, _) in enumerate(self._instructions) for v in values}
        slots, free, count, plan = {_NONE.number: 0}, list[int](), 1, []
        for k, (code, form, values, index) in enumerate(self._instructions):
            if values[0] not in slots:
                slots[values[0]], count = (free.pop(), count) if free else (count, count + 1)
            plan += [code, form, *(slots[v] for v in values), index]
            free += [slots[v] for v in dict.fromkeys(values) if v >= 0 and last[v] == k]
        return [count, len(self._instructions), *plan]


def sums_program(terms: Sequence[Term], sums: int) -> list[int]:
    writer, missing = _Writer(terms), collections.Counter(term.sum for term in terms)
    waiting = collections.defaultdict[int, list[tuple[_Value, int]]](list)

    def add_up(number: int) -> _Value:
        """Terms wait for each other, since a run of them adds up in registers."""
        (line, weight), *others = waiting[number]
        if not (others or line.dagger or weight >= 0 or missing[number] or writer.begun(number)):
            return line
        for line, weight in waiting.pop(number):
            total, begun = writer.total(number)
            writer.emit(Code.SCALE, total, line, add=begun, index=weight)
        return total

    for number in sorted(set(range(sums)) - set(missing)):
        writer.emit(Code.WRITE_SUM, a=writer.emit(Code.CLEAR, writer.fresh()), index=number)
    for word, uses in writer.lines.items():
        alone = len(word) > 1 and len(uses) == writer.uses[_canonical(word)[0]] == 1
        for _, number, weight in uses:
            missing[number] -= 1
            if alone and weight < 0:
                writer.product(word, True, writer.total(number))
            else:
                waiting[number].append((writer.value(word, True), weight))
            if not missing[number]:
                total = add_up(number) if waiting[number] else writer.total(number)[0]
                writer.emit(Code.WRITE_SUM, a=total, index=number)
            elif len(waiting[number]) == _LONGEST_RUN:
                add_up(number)
    return writer.finish()


def pullback_program(terms: Sequence[Term], arrays: Iterable[int], weights: bool) -> list[int]:
    """For the cotangents of these arrays, and if wanted those of the weights."""
    writer, moving, cotangents = _Writer(terms), set(arrays), dict[int, _Value]()
    waiting = writer.uses.copy()

    def moves(word: Word) -> bool:
        return any(factor.array in moving for factor in word)

    def pass_on(word: Word) -> None:
        """Once all its users have added to a product's gradient, its factors get their shares."""
        waiting[word] -= 1
        if waiting[word]:
            return
        gradient, _ = writer.total(word)
        if len(word) == 1:
            writer.emit(Code.ADD_TO_LINK, a=gradient, index=word[0].link)
            return
        left, right = writer.halves[word]
        if moves(left):
            add_share(left, gradient, writer.value(right, False).adjoint())
        if moves(right):
            add_share(right, writer.value(left, False).adjoint(), gradient)

    def add_share(word: Word, a: _Value, b: _Value) -> None:
        word, flipped = _canonical(word)
        total, begun = writer.total(word)
        factors = (b.adjoint(), a.adjoint()) if flipped else (a, b)
        writer.emit(Code.MULTIPLY, total, *factors, add=begun)
        pass_on(word)

    for word, uses in writer.lines.items():
        canonical, flipped = _canonical(word)
        for _, number, weight in uses:
            weighed, linked = weights and weight >= 0, moves(word)
            if (weighed or linked) and number not in cotangents:
                cotangents[number] = writer.emit(Code.READ_COTANGENT, writer.fresh(), index=number)
            if weighed:
                line = writer.value(word, False)
                writer.emit(Code.WRITE_WEIGHT, a=line, b=cotangents[number], index=weight)
            if linked:
                total, begun = writer.total(canonical)
                share = cotangents[number].adjoint(flipped)
                writer.emit(Code.SCALE, total, share, add=begun, index=weight)
        if moves(word):
            pass_on(canonical)
    return writer.finish()
