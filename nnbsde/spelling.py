"""Tells a slip of the keyboard from another word, so that no suggestion changes the meaning."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence

_MOST_LISTED = 30
# Short words that differ by a letter are other words: sin and min, date and rate.
_SHORTEST_WITH_A_WRONG_VOWEL = 4
_SHORTEST_WITH_A_WRONG_LETTER = 6
_SHORTEST_WITH_TWO_SLIPS = 9
_SHORTEST_ABBREVIATION = 3


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """Say that `name` is no known `kind`, with the word that was meant or else the choices."""
    return _unknown(kind, name, known, lambda a, b: is_misspelling(a, b) or _abbreviates(a, b))


def unknown_name(kind: str, name: object, known: Iterable[str]) -> str:
    """Likewise where one letter makes another name, as in GOOG and GOOGL, or sqr and sqrt."""
    return _unknown(kind, name, known, _has_same_letters)


def listed(names: Sequence[str], most: int = 5) -> str:
    """The first few, and how many more there are."""
    return ", ".join(names[:most]) + (f" and {more} more" if (more := len(names[most:])) else "")


def is_misspelling(typed: str, word: str) -> bool:
    """Whether the two differ only by case, accents, separators, or a slip within a word."""
    ours, theirs = _words(typed), _words(word)
    if "".join(ours) == "".join(theirs):
        return True
    return len(ours) == len(theirs) and all(map(_is_slip, ours, theirs))


def _unknown(
    kind: str, name: object, known: Iterable[str], means: Callable[[str, str], bool]
) -> str:
    choices = list(dict.fromkeys(known))
    meant = [choice for choice in choices if means(str(name), choice)]
    if len(meant) == 1:
        return f"unknown {kind} {name!r}; did you mean {meant[0]!r}?"
    more = ", ..." if len(choices) > _MOST_LISTED else ""
    return f"unknown {kind} {name!r}; choose from {', '.join(choices[:_MOST_LISTED])}{more}"


def _words(text: str) -> list[str]:
    """Runs of letters, and runs of digits, in lower case and without accents."""
    bare = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return re.findall(r"\d+|[^\W\d_]+", bare.casefold())


def _has_same_letters(typed: str, name: str) -> bool:
    """As after a swap or a doubled key."""
    ours, theirs = "".join(_words(typed)), "".join(_words(name))
    return set(ours) == set(theirs) and is_misspelling(typed, name)


def _abbreviates(typed: str, word: str) -> bool:
    ours, theirs = _words(typed), _words(word)
    if len(ours) != len(theirs) or not ours or ours[:-1] != theirs[:-1]:
        return False
    return len(ours[-1]) >= _SHORTEST_ABBREVIATION and theirs[-1].startswith(ours[-1])


def _is_slip(typed: str, word: str) -> bool:
    if typed.isdigit() or min(len(typed), len(word)) < _SHORTEST_ABBREVIATION:
        return typed == word
    allowed = 2 if len(word) >= _SHORTEST_WITH_TWO_SLIPS else 1
    return _within(typed, word, allowed, len(word))


def _within(typed: str, word: str, n_slips: int, length: int) -> bool:
    """Whether `n_slips` added, dropped, swapped or wrong letters join the ends of two words.

    `length` is that of the whole right word.
    """
    while typed and word and typed[0] == word[0]:
        typed, word = typed[1:], word[1:]
    if typed == word or n_slips == 0:
        return typed == word
    rests = [(typed[1:], word), (typed, word[1:])]
    if typed[:2] == word[1::-1]:
        rests.append((typed[2:], word[2:]))
    are_vowels = {*typed[:1], *word[:1]} <= {*"aeiouy"}
    if length >= (_SHORTEST_WITH_A_WRONG_VOWEL if are_vowels else _SHORTEST_WITH_A_WRONG_LETTER):
        rests.append((typed[1:], word[1:]))
    return any(_within(*rest, n_slips - 1, length) for rest in rests)
