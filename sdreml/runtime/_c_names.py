"""Keep the user's text from changing the meaning of generated C."""

from __future__ import annotations

import re
from typing import Any

_KEYWORDS = """
    alignas alignof and asm auto bool break case catch char class const constexpr continue default
    delete do double else enum explicit export extern false float for friend goto if inline int
    long main namespace new not nullptr operator or private protected public register restrict
    return short signed sizeof static static_assert struct switch template this thread_local throw
    true try typedef typename typeof union unsigned using virtual void volatile while xor
"""
# Each of these also exists with the suffixes f and l.
_MATH = """
    acos acosh asin asinh atan atan2 atanh cabs carg cbrt ceil cexp cimag clog conj copysign cos
    cosh cpow creal csqrt drem erf erfc exp exp10 exp2 expm1 fabs fdim finite floor fma fmax fmin
    fmod frexp gamma hypot ilogb isinf isnan j0 j1 jn ldexp lgamma llrint llround log log10 log1p
    log2 logb lrint lround modf nan nearbyint nextafter nexttoward pow remainder remquo rint round
    scalb scalbln scalbn significand sin sincos sinh sqrt tan tanh tgamma trunc y0 y1 yn
"""
# Names that compilers build in, macros of math.h, and headers that name.h would shadow.
_LIBRARY = """
    abort abs alloca calloc exit ffs fprintf fputc fputs free fscanf fwrite index labs llabs
    malloc printf putc putchar puts realloc rindex scanf snprintf sprintf sscanf tolower toupper
    linux unix fpclassify isfinite isgreater isgreaterequal isless islessequal islessgreater
    isnormal isunordered signbit signgam float_t double_t math_errhandling INFINITY NAN NULL
    assert complex ctype errno features fenv limits locale math signal stdarg stdbool stddef
    stdint stdio stdlib string time
"""
_TAKEN = {*_KEYWORDS.split(), *_LIBRARY.split()}
_TAKEN |= {name + suffix for name in _MATH.split() for suffix in ("", "f", "l")}
_TAKEN_PATTERN = re.compile(
    r"(FP|M|MATH|HUGE)_[A-Z0-9_]+|mem(chr|cmp|cpy|move|set)|strn?(cat|chr|cmp|cpy|dup|len|str)"
)


def check_c_name(name: Any) -> None:
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
        raise ValueError(
            "name must be a C identifier: a letter, then letters, digits and underscores; "
            f"got {name!r}."
        )
    if name in _TAKEN or _TAKEN_PATTERN.fullmatch(name):
        raise ValueError(
            f"name must be a free C identifier, and {name!r} belongs to the language or its "
            f"library. Try 'my_{name}'."
        )


def comment_text(text: str) -> str:
    """Spell out every character that could end a comment, join lines or form a trigraph."""
    return re.sub(r"[^A-Za-z0-9 _.,:+=-]", lambda found: f"<U+{ord(found[0]):04X}>", text)
