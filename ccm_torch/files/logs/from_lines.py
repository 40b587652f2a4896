"""Reports among a base station's other log lines, as `CQI 7, PMI (15,0)` or `cqi=7 pmi=3`."""

import re
from functools import cache
from pathlib import Path

from ccm_torch.core.errors import InputError
from ccm_torch.core.limits import MAX_TABLE_BYTES
from ccm_torch.files.containers.tables import Table, column_name
from ccm_torch.files.containers.text import read_text
from ccm_torch.files.logs.fields import SPELLINGS, is_report

_KNOWN = "|".join("_?".join(name) for name in SPELLINGS)
# A value goes on over thousands and a unit, so that it is read or refused whole.
_VALUE = r"""("[^"]*"|\[[^\]]*\]|[^\s=]+?(?:\s\d{3}\S*?)*(?: dB)?)(?=[,;:)]?(?:\s|$)|[,;][a-z])"""
_PAIR = re.compile(rf"\b(\w+(?= ?=)|{_KNOWN})[ =:]+(?!(?:{_KNOWN})[ =:]){_VALUE}", re.IGNORECASE)
_PACKED = re.compile(r"\bpmi[ =:]+\((\d+), ?(\d+)\)", re.I)


def labelled_table(path: Path) -> Table | None:
    reports, suffices = [], cache(lambda titles: is_report([*map(column_name, titles)]))
    for line, text in enumerate(read_text(path, MAX_TABLE_BYTES).split("\n"), 1):
        if "cqi" in text.lower():
            pairs = _PAIR.findall(_PACKED.sub(r"pmi_x1=\1 pmi_x2=\2", text))
            if suffices(tuple(report := dict(pairs))):
                if len(report) < len(pairs):
                    raise InputError(f"{path}: row {line} gives a field twice; keep to one report")
                reports.append((line, {name: x.strip('"') for name, x in report.items()}))
    titles = list(dict.fromkeys(name for _, report in reports for name in report))
    rows = [(line, [report.get(name, "") for name in titles]) for line, report in reports]
    return Table([*map(column_name, titles)], rows, False, titles) if rows else None
