"""Sums of lines as a short program for the native kernel, which keeps matrices in numbered slots.

Reading a link costs as much as a product, and lines share both. So the program reads each link
once, forms each shared stretch once, and reuses slots so that they stay in the cache. The pullback
is another such program, which adds to each link once.
"""

import collections
import enum
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple


class Factor(NamedTuple):
    """A link, by its array and its number in the stencil."""

    array: int
    link: int
    backward: bool


Word = tuple[Factor, ...]
"""A product of links."""

NO_WEIGHT = -1


class Term(NamedTuple):
    """A product of links, the number of its sum, and the number of its weight or `NO_WEIGHT`."""

    word: Word
    sum: int
    weight: int


class Code(enum.IntEnum):
    """As `Code` in native/program.hpp, which says what each one does."""

    READ = 0
    MULTIPLY = 1
    SCALE = 2
    CLEAR = 3
    WRITE_SUM = 4
    READ_COTANGENT = 5
    WRITE_WEIGHT = 6
    ADD_TO_LINK = 7


class _Value(NamedTuple):
    """A matrix that the program has computed, or its adjoint."""

    number: int
    dagger: bool = False

    def adjoint(self, wanted: bool = True) -> "_Value":
        return _Value(self.number, self.dagger != wanted)


class _Instruction(NamedTuple):
    """`values` are the numbers of the result and of the two operands."""

    code: Code
    form: int
    values: tuple[int, int, int]
    index: int  # type: ignore[assignment]

    def must_follow(self, earlier: "_Instruction") -> bool:
        results = {self.values[0], earlier.values[0]} - {_NONE.number}
        return bool(results & set(self.values) & set(earlier.values))


_NONE = _Value(-1)
_LONGEST_RUN = 6  # of terms that are added to a sum one after another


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
        self._instructions: list[_Instruction] = []
        self._numbers = itertools.count()
        self._values: dict[Word, _Value] = {}
        self._totals: dict[object, _Value] = {}
        self.lines: dict[Word, list[Term]] = {}
        for term in terms:
            self.lines.setdefault(term.word, []).append(term)
        # How often each product is the beginning or the end of a line.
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
        """Count a use of this product, and split it where its two parts are shared most."""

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
        scaled: bool = False,
        index: int = 0,
    ) -> _Value:
        form = a.dagger | b.dagger << 1 | add << 2 | scaled << 3  # as `Form` in native/matrix.hpp
        self._instructions.append(
            _Instruction(code, form, (result.number, a.number, b.number), index)
        )
        return result

    def new_value(self) -> _Value:
        return _Value(next(self._numbers))

    def begun(self, name: object) -> bool:
        return name in self._totals

    def total(self, name: object) -> tuple[_Value, bool]:
        """The value in which something is summed, and whether it holds anything yet."""
        begun = self.begun(name)
        return self._totals.setdefault(name, self.new_value()), begun

    def value(self, word: Word) -> _Value:
        """The value that holds a product, which is computed at its first use."""
        word, flipped = _canonical(word)
        if word not in self._values:
            if len(word) == 1:
                result = self.emit(Code.READ, self.new_value(), index=word[0].link)
            else:
                left, right = map(self.value, self.halves_of(word))
                result = self.multiply(left, right)
            self._values[word] = result
        return self._values[word].adjoint(flipped)

    def halves_of(self, word: Word) -> tuple[Word, Word]:
        canonical, flipped = _canonical(word)
        return _adjoints(self.halves[canonical]) if flipped else self.halves[canonical]

    def is_used_once(self, word: Word) -> bool:
        """Whether a line is a product that one term alone needs."""
        return len(word) > 1 and len(self.lines[word]) == self.uses[_canonical(word)[0]] == 1

    def multiply(
        self, a: _Value, b: _Value, into: object = None, weight: int = NO_WEIGHT
    ) -> _Value:
        """a b times any weight, as a new value or added to the `total` with the name `into`."""
        result, add = (self.new_value(), False) if into is None else self.total(into)
        scaled = weight != NO_WEIGHT
        return self.emit(Code.MULTIPLY, result, a, b, add=add, scaled=scaled, index=max(weight, 0))

    def finish(self) -> list[int]:
        """The number of slots, the number of instructions, and then the instructions."""
        instructions = list(_interleaved(self._instructions))
        last_use = {v: k for k, (_, _, values, _) in enumerate(instructions) for v in values}
        slots = {_NONE.number: 0}
        count = 1
        free: list[int] = []
        plan: list[int] = []
        for k, (code, form, values, index) in enumerate(instructions):
            result = values[0]
            if result not in slots and free:
                slots[result] = free.pop()
            elif result not in slots:
                slots[result] = count
                count += 1
            plan += [code, form, *(slots[v] for v in values), index]
            free += [slots[v] for v in dict.fromkeys(values) if v >= 0 and last_use[v] == k]
        return [count, len(instructions), *plan]


def _interleaved(instructions: Iterable[_Instruction]) -> Iterator[_Instruction]:
    """A product of the one before it would stall the processor, so another goes between them."""
    latest = _NONE.number
    held: _Instruction | None = None
    for each in instructions:
        is_product = each.code == Code.MULTIPLY
        if held and each.must_follow(held):
            yield held
            latest = held.values[0]
            held = None
        if is_product and not held and latest in each.values[1:]:
            held = each
            continue
        yield each
        if is_product:
            if held:
                yield held
            latest = (held or each).values[0]
            held = None
    if held:
        yield held


def sums_program(terms: Sequence[Term], sums: int) -> list[int]:
    """The program that computes the sums."""
    writer = _Writer(terms)
    missing = collections.Counter(term.sum for term in terms)  # terms that each sum still lacks
    waiting = collections.defaultdict[int, list[tuple[_Value, int]]](list)

    def add_up(number: int) -> _Value:
        """Add a sum's waiting terms. The kernel keeps a run of additions in its registers."""
        (line, weight), *others = waiting[number]
        if not (
            others or line.dagger or weight != NO_WEIGHT or missing[number] or writer.begun(number)
        ):
            return line  # the sum is this one line
        for line, weight in waiting.pop(number):
            total, begun = writer.total(number)
            writer.emit(Code.SCALE, total, line, add=begun, index=weight)
        return total

    for number in sorted(set(range(sums)) - set(missing)):
        writer.emit(Code.WRITE_SUM, a=writer.emit(Code.CLEAR, writer.new_value()), index=number)
    for word, uses in writer.lines.items():
        for _, number, weight in uses:
            missing[number] -= 1
            if writer.is_used_once(word):
                left, right = map(writer.value, writer.halves_of(word))
                writer.multiply(left, right, number, weight)
            else:
                waiting[number].append((writer.value(word), weight))
            if not missing[number]:
                total = add_up(number) if waiting[number] else writer.total(number)[0]
                writer.emit(Code.WRITE_SUM, a=total, index=number)
            elif len(waiting[number]) == _LONGEST_RUN:
                add_up(number)
    return writer.finish()


def pullback_program(terms: Sequence[Term], arrays: Iterable[int], weights: bool) -> list[int]:
    """The program for the cotangents of these arrays, and if wanted those of the weights."""
    writer = _Writer(terms)
    moving = set(arrays)
    cotangents: dict[int, _Value] = {}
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
        share_out(*writer.halves[word], gradient)

    def share_out(left: Word, right: Word, gradient: _Value, weight: int = NO_WEIGHT) -> None:
        """Give both halves of a product their shares of its gradient times the weight."""
        if moves(left):
            add_share(left, gradient, writer.value(right).adjoint(), weight)
        if moves(right):
            add_share(right, writer.value(left).adjoint(), gradient, weight)

    def add_share(word: Word, a: _Value, b: _Value, weight: int) -> None:
        word, flipped = _canonical(word)
        factors = (b.adjoint(), a.adjoint()) if flipped else (a, b)
        writer.multiply(*factors, word, weight)
        pass_on(word)

    def add_scaled(word: Word, gradient: _Value, weight: int) -> None:
        canonical, flipped = _canonical(word)
        total, begun = writer.total(canonical)
        writer.emit(Code.SCALE, total, gradient.adjoint(flipped), add=begun, index=weight)

    def share_out_with_weight(left: Word, right: Word, gradient: _Value, weight: int) -> None:
        """The share of the longer half also gives the weight's, so the line is never formed."""
        if len(left) < len(right):
            left, right = _adjoints((left, right))
            gradient = gradient.adjoint()
        share = writer.multiply(gradient, writer.value(right).adjoint())
        writer.emit(Code.WRITE_WEIGHT, a=writer.value(left), b=share, index=weight)
        if moves(right):
            add_share(right, writer.value(left).adjoint(), gradient, weight)
        if moves(left):
            add_scaled(left, share, weight)
            pass_on(_canonical(left)[0])

    for word, uses in writer.lines.items():
        for _, number, weight in uses:
            by_weight = weights and weight != NO_WEIGHT
            if not (by_weight or moves(word)):
                continue
            if number not in cotangents:
                read = writer.emit(Code.READ_COTANGENT, writer.new_value(), index=number)
                cotangents[number] = read
            gradient = cotangents[number]
            if writer.is_used_once(word):
                share = share_out_with_weight if by_weight else share_out
                share(*writer.halves_of(word), gradient, weight)
                continue
            if by_weight:
                writer.emit(Code.WRITE_WEIGHT, a=writer.value(word), b=gradient, index=weight)
            if moves(word):
                add_scaled(word, gradient, weight)
        if moves(word) and not writer.is_used_once(word):
            pass_on(_canonical(word)[0])
    return writer.finish()
