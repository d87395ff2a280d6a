"""Keep the user's text from changing the meaning of generated C."""

import re

_KEYWORDS = """
    alignas alignof and asm auto bool break case catch char class const constexpr continue default
    delete do double else enum explicit export extern false float for friend goto if inline int
    long main namespace new not nullptr operator or private protected public register restrict
    return short signed sizeof static static_assert struct switch template this thread_local throw
    true try typedef typename typeof union unsigned using virtual void volatile while xor
    and_eq bitand bitor char16_t char32_t char8_t co_await co_return co_yield compl concept
    const_cast consteval constinit decltype dynamic_cast mutable noexcept not_eq or_eq
    reinterpret_cast requires static_cast std typeid typeof_unqual wchar_t xor_eq
"""
# Each of these also exists with a suffix for each type.
_MATH = """
    acos acosh asin asinh atan atan2 atanh cabs carg cbrt ceil cexp cimag clog conj copysign cos
    cosh cpow creal csqrt drem erf erfc exp exp10 exp2 expm1 fabs fdim finite floor fma fmax fmin
    fmod frexp gamma hypot ilogb isinf isnan j0 j1 jn ldexp lgamma llrint llround log log10 log1p
    log2 logb lrint lround modf nan nearbyint nextafter nexttoward pow remainder remquo rint round
    scalb scalbln scalbn significand sin sincos sinh sqrt tan tanh tgamma trunc y0 y1 yn
    cacos cacosh casin casinh catan catanh ccos ccosh clog10 cproj csin csinh ctan ctanh pow10
    roundeven signbit
"""
# Built-in names of compilers, macros of math.h, and headers that name.h would shadow.
_LIBRARY = """
    abort abs alloca calloc exit ffs fprintf fputc fputs free fscanf fwrite index labs llabs
    malloc printf putc putchar puts realloc rindex scanf snprintf sprintf sscanf tolower toupper
    linux unix fpclassify isfinite isgreater isgreaterequal isless islessequal islessgreater
    isnormal isunordered signbit signgam float_t double_t math_errhandling INFINITY NAN NULL
    assert complex ctype errno features fenv limits locale math signal stdarg stdbool stddef
    stdint stdio stdlib string time
    aligned_alloc asctime at_quick_exit atexit atof atoi atol atoll bcmp bcopy bsearch btowc bzero
    clearerr clock ctime dcgettext dgettext difftime div execl execle execlp execv execve execvp
    fclose feof ferror fflush ffsimax ffsl ffsll fgetc fgetpos fgets fopen fork fread freopen fseek
    fsetpos ftell getc getchar getenv gets gettext gmtime imaxabs imaxdiv ldiv lldiv localeconv
    localtime longjmp mblen mbstowcs mbtowc mempcpy mktime offsetof perror posix_memalign ptrdiff_t
    qsort quick_exit raise rand remove rename rewind setbuf setjmp setlocale setvbuf size_t srand
    stderr stdin stdout stpcpy stpncpy system tmpfile tmpnam toascii towctrans towlower towupper
    ungetc wcstombs wctob wctomb wctrans wctype inttypes iso646 stdalign stdatomic strings
    tgmath threads uchar wchar
"""
_SUFFIXES: tuple[str, ...] = ("", "f", "l", "_r", "f_r", "l_r", "d32", "d64", "d128")
_SUFFIXES += ("f16", "f32", "f32x", "f64", "f64x", "f128")
_TAKEN = {*_KEYWORDS.split(), *_LIBRARY.split()}
_TAKEN |= {name + suffix for name in _MATH.split() for suffix in _SUFFIXES}
_TAKEN_PATTERN = re.compile(
    r"(FP|M|MATH|HUGE)_[A-Z0-9_]+|w?mem(chr|cmp|cpy|move|set)|u?int(_fast|_least)?(\d+|max|ptr)_t"
    r"|(str|wcs)n?(casecmp|cat|chr|cmp|coll|cpy|cspn|dup|error|fmon|ftime|len|pbrk|rchr|spn|str)"
    r"|(str|wcs)(xfrm|to(d|f|k|l|ld|ll|ul|ull|imax|umax))|v?(f|s|sn)?w?(printf|scanf)"
    r"|isw?(alnum|alpha|ascii|blank|cntrl|ctype|digit|graph|lower|print|punct|space|upper|xdigit)"
    r"|fe(clear|hold|raise|test)except|fe(get|set)(env|exceptflag|round)|feupdateenv"
    r"|f?(printf|putc|putchar|puts|write)_unlocked"
)


def check_c_name(name: object) -> None:
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
        raise ValueError(
            "name must be a C identifier: a letter, then letters, digits and underscores; "
            f"got {name!r}."
        )
    if name in _TAKEN or _TAKEN_PATTERN.fullmatch(name):
        raise ValueError(
            f"name must be a free C identifier, but {name!r} is reserved by the language or its "
            f"standard library. Try 'my_{name}'."
        )


def comment_text(text: str) -> str:
    """Escape every character that could end a comment, join lines or form a trigraph."""
    return re.sub(r"[^A-Za-z0-9 _.,:+=-]", lambda found: f"<U+{ord(found[0]):04X}>", text)
