"""The summary as a LaTeX table that fits an IEEE column, in plain ASCII for pdflatex."""

import unicodedata
import warnings
from itertools import groupby

from airfl.lab.report import tables
from airfl.lab.report.results import Results

_COLUMN_PT = 250
_DIGIT_PT, _GAP_PT = 3.9, 4  # at 7 pt, which is IEEEtran's \scriptsize
_LEAST_LABEL_PT = 45
_COLUMNS = (
    "SNR (dB)",
    "Accuracy",
    "Loss",
    "NMSE (dB)",
    "Gain",
    "Transmit power",
    "Airtime (s)",
    "Side share",
    "Worst client",
)
_SIGNS = {
    **{letter: f"\\{letter}" for letter in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After a row's \\, these two would be read as its options.
    "[": "{[}",
    "*": "{*}",
    "−": "$-$",
    "—": "---",
    "–": "--",
    "°": r"$^\circ$",
    **{sign: f"$^{power}$" for power, sign in enumerate("¹²³", start=1)},
    **{"ß": r"\ss{}", "ø": r"\o{}", "Ø": r"\O{}", "æ": r"\ae{}", "œ": r"\oe{}", "ł": r"\l{}"},
    **{"±": r"$\pm$", "×": r"$\times$", "·": r"$\cdot$", "≤": r"$\leq$", "≥": r"$\geq$"},
    **{"≈": r"$\approx$", "≠": r"$\neq$", "→": r"$\to$", "∞": r"$\infty$"},
}
_MARKS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"
_ACCENTS = dict(zip(_MARKS, "`'^~=u.\"rHvc", strict=True))
# LaTeX has no command for a Greek letter that looks like a Latin one.
_LIKE_LATIN = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"


def table(results: Results) -> str:
    """Return a `tabular` for the booktabs package. A dagger marks a row that has a note."""
    lines = tables.summary_lines(results)
    texts = [{k: v.replace(" ± ", "±") for k, v in line.cells.items()} for line in lines]
    widths = {
        name: _GAP_PT
        + _DIGIT_PT
        * max(
            len(text) + text.count("±") for text in (*name.split(), *(own[name] for own in texts))
        )
        for name in _COLUMNS
        if name in tables.columns_of(lines)
    }
    while sum(widths.values()) > _COLUMN_PT - _LEAST_LABEL_PT:
        widths.popitem()
    names = [name for name in tables.columns_of(lines) if name in widths]
    longest = max(len(line.cells["Scheme"]) for line in lines)
    label_pt = min(_COLUMN_PT - sum(widths.values()), 12 + 4.5 * max(longest, 6))
    group_pt = label_pt + 0.8 * sum(widths.values())
    wide = rf"\multicolumn{{{len(names) + 1}}}{{@{{}}p{{{group_pt:.0f}pt}}@{{}}}}"

    body, notes = [], []
    for group, pairs in groupby(zip(lines, texts, strict=True), lambda pair: pair[0].group):
        body += [
            r"\midrule",
            *[rf"{wide}{{\raggedright\itshape {_breakable(group)}}} \\"] * bool(group),
        ]
        for line, own in pairs:
            label = _breakable(line.cells["Scheme"]) + r"$^\dagger$" * bool(line.notes)
            cells = [rf"\raggedright {label}", *(escaped(own[name]) for name in names)]
            body.append(" & ".join(cells) + r" \\")
            notes += [
                f"% {escaped(own['Scheme'])}, {escaped(own['SNR (dB)'])} dB: {escaped(n)}"
                for n in line.notes
            ]
    header = ["Scheme", *(rf"\shortstack[r]{{{name.replace(' ', chr(92) * 2)}}}" for name in names)]
    return "\n".join(
        (
            rf"% Needs \usepackage{{booktabs}}. {tables.caption(results).replace('±', '+/-')}",
            *notes,
            rf"{{\scriptsize\setlength{{\tabcolsep}}{{{_GAP_PT / 2:g}pt}}%",
            rf"\begin{{tabular}}{{@{{}}p{{{label_pt:.0f}pt}}{'r' * len(names)}@{{}}}}",
            *(r"\toprule", " & ".join(header) + r" \\", *body, r"\bottomrule"),
            "\\end{tabular}}\n",
        )
    )


def escaped(text: str) -> str:
    """Return text that pdflatex prints as it reads. A letter that it lacks becomes a "?"."""
    letters = [_letter(letter) for letter in unicodedata.normalize("NFC", text)]
    if None in letters:
        warnings.warn(
            f"pdflatex cannot print all of {text!r}, so table.tex has '?' in it: use a label of "
            "Latin and Greek letters",
            stacklevel=2,
        )
    return "".join("?" if letter is None else letter for letter in letters)


def _breakable(text: str) -> str:
    """Escape a label, and let a long word in it break."""
    words = text.split(" ")
    pieces = (
        [word] if len(word) <= 10 else [word[i : i + 5] for i in range(0, len(word), 5)]
        for word in words
    )
    return " ".join(r"\allowbreak{}".join(map(escaped, own)) for own in pieces)


def _letter(letter: str) -> str | None:
    if letter in _SIGNS or letter.isascii():
        return _SIGNS.get(letter, letter)
    base, *marks = list(unicodedata.normalize("NFKD", letter))
    if base in _GREEK or base in _LIKE_LATIN:
        name = unicodedata.name(base).split()[-1].lower().replace("lamda", "lambda")
        return _LIKE_LATIN.get(base) or f"$\\{name.title() if base.isupper() else name}$"
    if not base.isascii() or not all(mark in _ACCENTS for mark in marks):
        return None
    text = _SIGNS.get(base, base)
    for mark in marks:
        text = f"\\{_ACCENTS[mark]}{{{text}}}"
    return text
